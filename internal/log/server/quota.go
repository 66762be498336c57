package server

import "sync"

// A quota shares out something scarce. Up to its limit anyone may take it, so one busy client is not
// held back on an idle log. A quarter as much again is kept for clients that have little, so no
// client can leave the others with none.
type quota struct {
	limit int64

	mu    sync.Mutex // guards total and held
	total int64
	held  map[client]int64
}

func newQuota(limit int64) *quota { return &quota{limit: limit, held: make(map[client]int64)} }

func (q *quota) reserve() int64 { return max(1, q.limit/4) }

// take reports whether c has been given n more.
func (q *quota) take(c client, n int64) bool {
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

func (q *quota) giveBack(c client, n int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total -= n
	q.held[c] -= n
	if q.held[c] == 0 {
		delete(q.held, c)
	}
}
