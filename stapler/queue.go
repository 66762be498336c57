package stapler

import (
	"context"
	"sync"
)

// A queue holds certificates in order of arrival, each once, for one consumer.
type queue struct {
	ready chan struct{} // signalled after each push

	mu     sync.Mutex // guards order and queued
	order  []*cert
	queued map[*cert]bool // an entry of order that is missing here was removed, and is skipped
}

func newQueue() *queue {
	return &queue{ready: make(chan struct{}, 1), queued: make(map[*cert]bool)}
}

func (q *queue) push(certs ...*cert) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range certs {
		if !q.queued[c] {
			q.queued[c] = true
			q.order = append(q.order, c)
		}
	}
	signal(q.ready)
}

// remove takes c out of the queue, and reports whether it was there.
func (q *queue) remove(c *cert) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	was := q.queued[c]
	delete(q.queued, c)
	return was
}

// take returns at most n certificates, without waiting.
func (q *queue) take(n int) (taken []*cert) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.order) > 0 && len(taken) < n {
		c := q.order[0]
		q.order[0] = nil // lets a forgotten certificate be collected
		q.order = q.order[1:]
		if q.queued[c] {
			delete(q.queued, c)
			taken = append(taken, c)
		}
	}
	return taken
}

// next waits for between 1 and n certificates. It returns none once ctx is done.
func (q *queue) next(ctx context.Context, n int) []*cert {
	for ctx.Err() == nil {
		if taken := q.take(n); len(taken) > 0 {
			return taken
		}
		select {
		case <-q.ready:
		case <-ctx.Done():
		}
	}
	return nil
}

// each calls f for one certificate after another until ctx is done.
func (q *queue) each(ctx context.Context, f func(context.Context, *cert)) {
	for taken := q.next(ctx, 1); taken != nil; taken = q.next(ctx, 1) {
		f(ctx, taken[0])
	}
}
