package ctlog

import (
	"crypto/sha256"
	"iter"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// A SerialKey is the start of the SHA-256 hash of a serial number's DER contents.
type SerialKey = [16]byte

func newSerialKey(serial []byte) SerialKey {
	digest := sha256.Sum256(serial)
	return SerialKey(digest[:])
}

// A FamilyKey names the certificates that were admitted through the same issuers and that the
// same CRLs cover. CRLs are followed by family, not by certificate.
type FamilyKey [32]byte

func newFamilyKey(issuers []entry.Digest, scope []byte) FamilyKey {
	b := append(make([]byte, 0, 512), byte(len(issuers)))
	for _, digest := range issuers {
		b = append(b, digest[:]...)
	}
	return sha256.Sum256(append(b, scope...))
}

type family struct {
	key     FamilyKey
	sample  uint64
	last    int32 // slot
	current int
}

// A Family is a summary of the certificates under one FamilyKey.
type Family struct {
	Key     FamilyKey
	Sample  uint64 // an entry of one of them
	Current int
}

func (f family) summary() Family { return Family{f.key, f.sample, f.current} }

// Families returns the families that have current certificates.
func (l *Log) Families() (families []Family) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, f := range l.published.families {
		if f.current > 0 {
			families = append(families, f.summary())
		}
	}
	return families
}

// FamilyOf returns the family of a logged certificate.
func (l *Log) FamilyOf(id proof.CertID) (Family, bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	slot, ok := l.published.byID.Get(id)
	if !ok {
		return Family{}, false
	}
	return l.published.families[l.published.rows.At(slot).family].summary(), true
}

// Members yields the family's current certificates. No lock is held while the caller runs.
func (l *Log) Members(key FamilyKey) iter.Seq2[proof.CertID, SerialKey] {
	return func(yield func(proof.CertID, SerialKey) bool) {
		s, slot := &l.published, int32(none)
		l.mu.RLock()
		if f, ok := s.byFamily[key]; ok {
			slot = s.families[f].last
		}
		l.mu.RUnlock()
		for slot != none {
			l.mu.RLock()
			r := *s.rows.At(int(slot))
			l.mu.RUnlock()
			if r.status == proof.Current && !yield(r.id, r.serial) {
				return
			}
			slot = r.sameFamily
		}
	}
}
