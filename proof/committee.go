package proof

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/fileio"
)

// MaxMembers is the size of the largest [Committee].
const MaxMembers = 32

// A CommitteeID is a hash of a committee's log, threshold and keys in order. Its members' names and
// URLs can change under one ID.
type CommitteeID [32]byte

// String returns the ID in hexadecimal.
func (id CommitteeID) String() string { return hex.EncodeToString(id[:]) }

// Hint returns the start of the ID.
func (id CommitteeID) Hint() CommitteeHint { return CommitteeHint(id[:]) }

// A CommitteeHint is the start of a CommitteeID. It only picks the keys to check a [Cosignature] with.
type CommitteeHint [4]byte

// String returns the hint in hexadecimal.
func (h CommitteeHint) String() string { return hex.EncodeToString(h[:]) }

// A Committee is some of one log's cosigners, and how many of them must vouch for a certificate.
// It is immutable. Get one from [LoadCommittee] or [ParseCommittee].
type Committee struct {
	id        CommitteeID
	log       LogID
	threshold int
	members   []*Cosigner
	sums      *keySums
}

type committeeFile struct {
	Version   int            `json:"version"`
	Log       string         `json:"log_id"`
	Threshold int            `json:"threshold"`
	Members   []cosignerFile `json:"members"`
}

// LoadCommittee reads a committee.json file.
func LoadCommittee(path string) (*Committee, error) {
	data, err := fileio.ReadFile(path, maxCommitteeFile)
	if err != nil {
		return nil, fmt.Errorf("reading committee description: %w", err)
	}
	committee, err := ParseCommittee(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return committee, nil
}

// ParseCommittee reads the contents of a committee.json file, for example one embedded in the
// program. It refuses all that [NewCosigner] and [NewCommittee] refuse.
func ParseCommittee(data []byte) (*Committee, error) {
	data, err := checkDescription(data, committeeJSON)
	if err != nil {
		return nil, err
	}
	var f committeeFile
	if err := json.Unmarshal(data, &f); err != nil {
		return nil, notDescription(committeeJSON, data, err)
	}
	log, err := parseLogID(f.Log)
	if err != nil {
		return nil, err
	}
	if err := checkQuorum(f.Threshold, len(f.Members)); err != nil {
		return nil, err // before each member costs a pairing check
	}

	members := make([]*Cosigner, len(f.Members))
	for i, member := range f.Members {
		members[i], err = member.cosigner()
		if err != nil {
			return nil, fmt.Errorf("member %d: %w", i+1, err)
		}
	}
	return NewCommittee(log, f.Threshold, members)
}

// NewCommittee returns the committee in which threshold of the members are a quorum. That must be
// more than half, so that any two quorums share a member. The members must all follow the given
// log, and have different keys. Their order is part of the committee's ID.
func NewCommittee(log LogID, threshold int, members []*Cosigner) (*Committee, error) {
	if err := checkQuorum(threshold, len(members)); err != nil {
		return nil, err
	}

	hashed := slices.Concat([]byte("ctstaple v1 committee\x00"), log[:], []byte{byte(threshold)})
	for i, member := range members {
		if member == nil || member.key == nil {
			return nil, fmt.Errorf("member %d is not a cosigner from LoadCosigner, ParseCosigner or NewCosigner", i+1)
		}
		if member.log != log {
			return nil, fmt.Errorf("member %d (%s) follows another log: %v, not %v", i+1, member.Name(), member.log, log)
		}
		first := slices.IndexFunc(members[:i], func(other *Cosigner) bool { return bytes.Equal(other.file.Key, member.file.Key) })
		if first >= 0 {
			return nil, fmt.Errorf("members %d (%s) and %d (%s) have the same key: list each cosigner once",
				first+1, members[first].Name(), i+1, member.Name())
		}
		hashed = append(hashed, member.file.Key...)
	}
	return &Committee{id: sha256.Sum256(hashed), log: log, threshold: threshold, members: slices.Clone(members), sums: newKeySums()}, nil
}

func checkQuorum(threshold, members int) error {
	if members < 1 || members > MaxMembers {
		return fmt.Errorf("a committee has 1 to %d members, not %d", MaxMembers, members)
	}
	majority := members/2 + 1
	if threshold < majority || threshold > members {
		return fmt.Errorf("the threshold must be a majority of the %d members, from %d to %d, not %d", members, majority, members, threshold)
	}
	return nil
}

// MarshalJSON returns the contents of committee.json.
func (c *Committee) MarshalJSON() ([]byte, error) {
	f := committeeFile{Version: committeeFileVersion, Log: c.log.String(), Threshold: c.threshold}
	for _, member := range c.members {
		f.Members = append(f.Members, member.file)
	}
	return json.Marshal(f)
}

// ID returns the committee's ID.
func (c *Committee) ID() CommitteeID { return c.id }

// LogID returns the ID of the log that the committee vouches for.
func (c *Committee) LogID() LogID { return c.log }

// Threshold returns how many members are a quorum.
func (c *Committee) Threshold() int { return c.threshold }

// Members returns the members, in the order of the bits of [Cosignature.Signers].
func (c *Committee) Members() []*Cosigner { return slices.Clone(c.members) }
