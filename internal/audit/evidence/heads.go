package evidence

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

func (x *signedFile) conflictingHeads() (string, error) {
	early, late := x.other, x.head
	if early.Time().After(late.Time()) {
		early, late = late, early
	}
	extends := late.VerifyExtension(early, nil) == nil
	switch {
	case early.Size() == late.Size() && !extends:
		return fmt.Sprintf("the log signed two different states of size %d", late.Size()), nil
	case early.Size() > late.Size() && late.Time().After(early.Time()):
		return fmt.Sprintf("the log rolled back: it signed a head of size %d, and %v later one of size %d",
			early.Size(), late.Time().Sub(early.Time()), late.Size()), nil
	}
	return "", errors.New("the two heads can be of one history")
}

// lastLeaf returns the leaf that the other head must end with.
func (x *signedFile) lastLeaf() (Leaf, error) {
	if len(x.Leaves) != 1 || x.Leaves[0].Index+1 != x.other.Size() {
		return Leaf{}, errors.New("it needs one leaf, at the last index of the head in dispute")
	}
	return x.Leaves[0], nil
}

// fork rests on a proof of what the larger tree starts with. A proof of extension that fails
// would show nothing, as anyone can make one.
func (x *signedFile) fork() (string, error) {
	last, err := x.lastLeaf()
	if err != nil {
		return "", err
	}
	if replay.PrefixRoot(last.Index, x.head.Size(), last.Leaf, x.paths[0]) == x.other.Signed().ChronRoot {
		return "", errors.New("the larger head extends the smaller")
	}
	return fmt.Sprintf("the log signed two histories: its head of size %d does not start with the entries under its head of size %d",
		x.head.Size(), x.other.Size()), nil
}

func (x *signedFile) badHead() (string, error) {
	last := replay.Origin()
	if x.other.Size() > 0 {
		leaf, err := x.lastLeaf()
		if err != nil {
			return "", err
		}
		last, err = entry.ParseLeaf(leaf.Leaf)
		if err != nil {
			return "", err
		}
	}
	if breach := replay.CheckHead(x.other.Signed(), last); breach != nil {
		return shown(breach)
	}
	return "", errors.New("the head agrees with its last entry")
}

// brokenSCT compares the promised leaf with the log's. It never compares signatures, because anyone
// can turn an ECDSA signature into a second valid one.
func (x *signedFile) brokenSCT() (string, error) {
	// The same key signs RFC 6962 tree heads, but none of those parses as a leaf.
	promised, err := entry.ParseLeaf(x.Promised)
	if err != nil {
		return "", err
	}
	if !signed.VerifyCT(x.log.PublicKey(), x.Promised, x.Signature) {
		return "", errors.New("the log did not sign the SCT")
	}

	// An SCT is given only for an entry that is already under a head.
	if promised.Index >= x.head.Size() && x.head.Time().After(promised.Time) {
		return fmt.Sprintf("the log signed an SCT for entry %d, and later a head of only %d entries", promised.Index, x.head.Size()), nil
	}
	if len(x.Leaves) == 1 && x.Leaves[0].Index == promised.Index && !bytes.Equal(x.Leaves[0].Leaf, x.Promised) {
		return fmt.Sprintf("the log signed an SCT for certificate %v at entry %d, which is something else", promised.ID, promised.Index), nil
	}
	return "", errors.New("nothing contradicts the SCT")
}
