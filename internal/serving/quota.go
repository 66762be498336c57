package serving

import "sync"

// A Quota shares out something scarce. Up to its limit anyone may take it, so one busy client is not
// held back on an idle server. A quarter as much again is kept for clients that have little, so no
// client can leave the others with none.
type Quota struct {
	limit int64

	mu    sync.Mutex // guards total and held
	total int64
	held  map[Client]int64
}

// NewQuota returns a quota of which nothing is taken.
func NewQuota(limit int64) *Quota { return &Quota{limit: limit, held: make(map[Client]int64)} }

func (q *Quota) reserve() int64 { return max(1, q.limit/4) }

// Take reports whether c has been given n more.
func (q *Quota) Take(c Client, n int64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	allowed := q.limit
	if hasLittle := q.held[c]+n <= max(1, q.reserve()/4); hasLittle {
		allowed += q.reserve()
	}
	if q.total+n > allowed {
		return false
	}
	q.total += n
	q.held[c] += n
	return true
}

func (q *Quota) giveBack(c Client, n int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total -= n
	q.held[c] -= n
	if q.held[c] == 0 {
		delete(q.held, c)
	}
}

// Limit returns how much anyone may take.
func (q *Quota) Limit() int64 { return q.limit }

// InUse returns how much is taken.
func (q *Quota) InUse() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.total
}
