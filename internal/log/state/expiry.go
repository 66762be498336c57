package state

import (
	"encoding/binary"
	"iter"
	"math"
	"time"

	"github.com/ctstaple/ctstaple/internal/store/cache"
)

// An expiry is a current certificate's place in the queue. The fields are exported for encoding/binary.
type expiry struct {
	NotAfter uint64 // Unix seconds
	Slot     uint64
}

func expiryOf(c *Cert, slot uint64) expiry {
	return expiry{NotAfter: uint64(max(0, c.NotAfter.Unix())), Slot: slot}
}

func (e expiry) key() []byte { return pairKey(tableExpiries, e.NotAfter, e.Slot) }

// firstUnexpired returns the earliest last moment, in Unix seconds, that has not passed.
func firstUnexpired(now time.Time) uint64 { return uint64(max(0, now.UnixMilli()+999) / 1000) }

// An expiryQueue has the current certificates, soonest to expire first. Only the writer uses it.
type expiryQueue struct {
	db *cache.DB

	// No expiry is before this one. That saves most scans, and keeps the rest from wading through
	// the traces of deleted keys.
	soonest expiry
}

func (q *expiryQueue) add(e expiry) {
	q.db.Set(e.key(), nil)
	if e.NotAfter < q.soonest.NotAfter {
		q.soonest = e // its slot is the highest so far, so with an equal time it comes later
	}
}

func (q *expiryQueue) remove(e expiry) { q.db.Delete(e.key()) }

// from yields the queue from a place on.
func (q *expiryQueue) from(start expiry) iter.Seq[expiry] {
	return func(yield func(expiry) bool) {
		for key := range q.db.Scan(start.key(), []byte{tableExpiries + 1}) {
			if !yield(expiry{NotAfter: binary.BigEndian.Uint64(key[1:]), Slot: lastNumber(key)}) {
				return
			}
		}
	}
}

func (q *expiryQueue) due(now time.Time) bool {
	if q.soonest.NotAfter >= firstUnexpired(now) {
		return false
	}
	rest := q.from(q.soonest)
	q.soonest = expiry{NotAfter: math.MaxUint64}
	for e := range rest {
		q.soonest = e
		break
	}
	return q.soonest.NotAfter < firstUnexpired(now)
}

// expired returns the first certificates from a place on whose last moment has passed.
func (q *expiryQueue) expired(start expiry, now time.Time) (found []expiry) {
	const enough = 256
	for e := range q.from(start) {
		if e.NotAfter >= firstUnexpired(now) || len(found) == enough {
			break
		}
		found = append(found, e)
	}
	return found
}
