package ctlog

import (
	"encoding/binary"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// MaxRecent is the most certificates in a list of recent revocations.
const MaxRecent = 1 << 17

// firstRevocation returns the position in s.revocations of the first entry from index on.
func (s *state) firstRevocation(index uint64) int {
	return sort.Search(s.revocations.Len(), func(i int) bool { return uint64(*s.revocations.At(i)) >= index })
}

// Revocations returns the first entries from start on that have an authority, at most limit of
// them, and the index to go on from.
func (l *Log) Revocations(start uint64, limit int) (indexes []uint64, next uint64, err error) {
	err = l.read(func(s *state) error {
		next = max(start, s.size())
		for i := s.firstRevocation(start); i < s.revocations.Len(); i++ {
			index := uint64(*s.revocations.At(i))
			if len(indexes) == limit {
				next = index
				break
			}
			indexes = append(indexes, index)
		}
		return nil
	})
	return indexes, next, err
}

type recentList struct {
	mu      sync.Mutex
	head    proof.SignedHead
	encoded []byte
}

// RecentRevocations returns the signed list that proof.Log.VerifyRevocationList reads. It is a
// function of the latest head, so it vouches for nothing that the store has not confirmed.
func (l *Log) RecentRevocations() ([]byte, error) {
	l.recent.mu.Lock()
	defer l.recent.mu.Unlock()
	var head proof.SignedHead
	var body []byte
	err := l.read(func(s *state) error {
		if head = *s.head; head == l.recent.head {
			return nil
		}
		// The last staple of a revoked certificate is older than its revocation.
		first := s.firstRevocation(uint64(s.sizeAt(head.Time.Add(-l.cfg.Identity.ValidFor() - time.Millisecond))))
		if n := s.revocations.Len() - first; n > MaxRecent {
			return refusal.Errorf(refusal.TooLarge, "there are %d recent revocations; the list holds %d", n, MaxRecent)
		}
		body = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, head.Size), uint64(head.Time.UnixMilli()))
		for i := first; i < s.revocations.Len(); i++ {
			if e := s.entries.At(int(*s.revocations.At(i))); e.event == entry.Revoked {
				body = append(body, s.rows.At(int(e.slot)).id[:]...)
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if body != nil {
		signature, err := l.sign(signed.RevocationList, body)
		if err != nil {
			return nil, err
		}
		l.recent.head, l.recent.encoded = head, slices.Concat(signature[:], body)
	}
	return l.recent.encoded, nil
}

// TreeHead returns the latest head with its RFC 6962 tree head signature.
func (l *Log) TreeHead() (head proof.SignedHead, signature []byte, err error) {
	if head, err = l.Head(); err == nil {
		signature, err = signed.SignCT(l.cfg.Keys.Signing, signed.TreeHead(head.Time, head.Size, head.ChronRoot))
	}
	return head, signature, err
}
