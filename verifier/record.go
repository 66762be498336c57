package verifier

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// How long an answer that proves nothing stands, before a handshake may ask again.
const (
	unknownPause = 5 * time.Second
	failurePause = time.Second
)

// parsedFactor is the memory that a parsed certificate takes for each byte of its encoding, roughly.
const parsedFactor = 4

// A fetchRecord is what the logs last said of one certificate. Only usedAt ever changes.
type fetchRecord struct {
	subject
	proofs    *peerProofs // one staple for each log that has answered
	at        time.Time
	refreshAt time.Time
	usedAt    *atomic.Int64 // in Unix milliseconds; shared with the records before and after it
}

// stands reports whether the record is too recent to ask the logs again for a handshake.
func (r *fetchRecord) stands(now time.Time) bool {
	pause := unknownPause
	if slices.ContainsFunc(r.proofs.staples, func(s checkedStaple) bool { return !errors.Is(s.Err, ErrNotLogged) }) {
		pause = failurePause
	}
	return r.proofs.anyRevoked() || now.Sub(r.at).Abs() < pause
}

// isDue reports whether it is time to renew the record in the background.
func (r *fetchRecord) isDue(now time.Time) bool {
	return !now.Before(r.refreshAt) && !r.proofs.anyRevoked()
}

func (r *fetchRecord) size() int {
	size := entryOverhead
	for _, cert := range r.chain {
		size += parsedFactor * len(cert.Raw)
	}
	for i := range r.proofs.staples {
		size += stapleOverhead + len(r.proofs.staples[i].encoded)
	}
	return size
}

// withAnswer returns staples with answer in place of its log's earlier one, unless that is worth
// more. So an outage, a lagging replica or a replayed answer takes nothing away.
func withAnswer(staples []checkedStaple, answer checkedStaple, now time.Time) []checkedStaple {
	i := slices.IndexFunc(staples, func(s checkedStaple) bool { return s.Log == answer.Log })
	if i < 0 {
		return append(slices.Clip(staples), answer)
	}

	old := &staples[i]
	isNewer := answer.Err == nil && answer.ValidUntil.After(old.ValidUntil)
	if old.revoked || old.isFresh(now) && !isNewer && !answer.revoked {
		return staples
	}
	staples = slices.Clone(staples)
	staples[i] = answer
	return staples
}

// A recordSet holds records within a bound on their memory. Its user guards it.
type recordSet struct {
	limit   int
	size    int
	records map[proof.CertID]*fetchRecord
}

func newRecordSet(limit int) *recordSet {
	return &recordSet{limit: limit, records: map[proof.CertID]*fetchRecord{}}
}

// add evicts random records to make room for r, whose certificate must not be in the set.
func (s *recordSet) add(r *fetchRecord) {
	size := r.size()
	if size > s.limit {
		return
	}
	for victim := range s.records {
		if s.size+size <= s.limit {
			break
		}
		s.remove(victim)
	}
	s.records[r.id] = r
	s.size += size
}

func (s *recordSet) remove(id proof.CertID) {
	if r := s.records[id]; r != nil {
		s.size -= r.size()
		delete(s.records, id)
	}
}

// A recordCache holds the latest record of each certificate. Those that prove nothing have room of
// their own, so that unknown certificates cannot push proofs out.
type recordCache struct {
	mu               sync.RWMutex // guards both sets
	proved, unproved *recordSet
}

func newRecordCache(limit int) *recordCache {
	return &recordCache{proved: newRecordSet(limit - limit/8), unproved: newRecordSet(limit / 8)}
}

func (c *recordCache) get(id proof.CertID) *fetchRecord {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return cmp.Or(c.proved.records[id], c.unproved.records[id])
}

func (c *recordCache) put(r *fetchRecord) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.proved.remove(r.id)
	c.unproved.remove(r.id)
	if r.proofs.anyValid() || r.proofs.anyRevoked() {
		c.proved.add(r)
	} else {
		c.unproved.add(r)
	}
}

// sweep drops the records that have not been used since idle, and returns the proofs that are due.
func (c *recordCache) sweep(idle, now time.Time) (due []*fetchRecord) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, set := range []*recordSet{c.proved, c.unproved} {
		for id, r := range set.records {
			if r.usedAt.Load() < idle.UnixMilli() {
				set.remove(id)
			} else if set == c.proved && r.isDue(now) {
				due = append(due, r)
			}
		}
	}
	return due
}
