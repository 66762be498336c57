package ctlog

import (
	"errors"
	"iter"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// published is how everyone but the sequencer reads the state.
type published struct {
	state  state.State
	health *health
}

// read is for what the log vouches for. A halted log vouches for nothing, not even its last head,
// which may be a restored one.
func (p published) read(f func(state.View) error) error {
	if p.health.haltReason() != nil {
		return refusal.Errorf(refusal.Unavailable, "%v", ErrHalted)
	}
	return p.ask(f)
}

// ask is for what proves nothing, and so answers even when the log has halted.
func (p published) ask(f func(state.View) error) error { return asRefusal(p.state.Read(f)) }

// asRefusal tells a client to come back once the cache is rebuilt, and nothing of its files.
func asRefusal(err error) error {
	if errors.Is(err, state.ErrRebuilding) {
		return refusal.Errorf(refusal.Unavailable, "%v", state.ErrRebuilding)
	}
	return err
}

// peek is ask for an answer that does no harm if it is empty, as it is while the cache is rebuilt.
func peek[T any](p published, f func(state.View) T) T {
	var answer, empty T
	err := p.ask(func(v state.View) error {
		answer = f(v)
		return nil
	})
	if err != nil { // Ready reports it
		return empty
	}
	return answer
}

func (p published) head() (head proof.SignedHead, err error) {
	err = p.read(func(v state.View) error {
		head = *v.Head()
		return nil
	})
	return head, err
}

func (p published) status(id proof.CertID) proof.Status {
	return peek(p, func(v state.View) proof.Status {
		status, _ := v.Find(id)
		return status
	})
}

// An Index answers questions about the published state without proof, even when the log has halted.
type Index struct {
	published published
	sequencer *sequencer
	scrubber  *scrubber
}

// Stats sums up a log.
type Stats struct {
	Size                      uint64
	HeadTime                  time.Time
	Current, Revoked, Expired int
	Queued                    int    // writes waiting
	Checked                   uint64 // of the entries that it started with, how many it has checked since
}

// Available returns a refusal while the cache is rebuilt. The methods that return no error then
// answer as an empty log would.
func (x *Index) Available() error { return x.published.ask(func(state.View) error { return nil }) }

// Stats returns the present figures.
func (x *Index) Stats() Stats {
	return peek(x.published, func(v state.View) Stats {
		return Stats{
			Size:     v.Size(),
			HeadTime: v.Head().Time,
			Current:  v.Count(proof.Current),
			Revoked:  v.Count(proof.Revoked),
			Expired:  v.Count(proof.Expired),
			Queued:   x.sequencer.queued(),
			Checked:  x.scrubber.checked.Load(),
		}
	})
}

// Status returns a certificate's status.
func (x *Index) Status(id proof.CertID) proof.Status { return x.published.status(id) }

// History returns the indexes of a certificate's entries, oldest first.
func (x *Index) History(id proof.CertID) []uint64 {
	return peek(x.published, func(v state.View) []uint64 { return v.History(id) })
}

// SizeAt returns how many entries the log had at time t.
func (x *Index) SizeAt(t time.Time) uint64 {
	return peek(x.published, func(v state.View) uint64 { return v.SizeAt(t) })
}

// Families returns the families that have current certificates.
func (x *Index) Families() (families []state.Family, err error) {
	err = x.published.ask(func(v state.View) error {
		families = v.Families()
		return nil
	})
	return families, err
}

// Members calls visit for each of a family's current certificates, until it returns false. The log
// goes on writing meanwhile. After an error, some may have been left out.
func (x *Index) Members(key state.FamilyKey, visit func(state.Member) bool) error {
	for member, err := range x.published.state.Members(key) {
		if err != nil || !visit(member) {
			return asRefusal(err)
		}
	}
	return nil
}

// WithSerial yields the certificates that have a serial number, from any issuer, newest first.
func (x *Index) WithSerial(serial crl.SerialKey) iter.Seq[proof.CertID] {
	return x.published.state.WithSerial(serial)
}

// MayHaveFingerprint yields the entries whose certificate has a SHA-256 hash, and rarely others.
func (x *Index) MayHaveFingerprint(fingerprint entry.Digest) iter.Seq[uint64] {
	return x.published.state.MayHaveFingerprint(fingerprint)
}

// WithKey returns the newest certificates of a public key, at most limit of them.
func (x *Index) WithKey(key entry.Digest, limit int) (ids []proof.CertID, err error) {
	err = x.published.ask(func(v state.View) error {
		for c, err := range v.WithKey(key, v.Size()) {
			if err != nil || len(ids) == limit {
				return err
			}
			ids = append(ids, c.ID)
		}
		return nil
	})
	return ids, err
}
