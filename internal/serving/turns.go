package serving

import (
	"context"
	"sync"
	"time"
)

// MaxWait is how long a request waits for its turn to compute.
const MaxWait = 5 * time.Second

// turns lets a few requests compute at once. A client has at most that many in the common queue, so
// its backlog delays itself, and others by one round.
type turns struct {
	working chan struct{}

	mu     sync.Mutex // guards queues, and the users of each
	queues map[Client]*clientQueue
}

type clientQueue struct {
	front chan struct{} // its requests that are in the common queue, or computing
	users int
}

func newTurns(workers int) *turns {
	return &turns{working: make(chan struct{}, workers), queues: make(map[Client]*clientQueue)}
}

// run runs f in c's turn.
func (t *turns) run(ctx context.Context, c Client, f func() error) error {
	queue := t.join(c)
	defer t.leave(c, queue)

	deadline := time.Now().Add(MaxWait)
	if err := takePlace(ctx, queue.front, deadline); err != nil {
		return err
	}
	defer func() { <-queue.front }()
	if err := takePlace(ctx, t.working, deadline); err != nil {
		return err
	}
	defer func() { <-t.working }()
	return f()
}

func takePlace(ctx context.Context, places chan<- struct{}, deadline time.Time) error {
	select {
	case places <- struct{}{}: // the usual case, which needs no timer
		return nil
	default:
	}

	patience := time.NewTimer(time.Until(deadline))
	defer patience.Stop()
	select {
	case places <- struct{}{}:
		return nil
	case <-patience.C:
		return busy()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *turns) join(c Client) *clientQueue {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues[c] == nil {
		t.queues[c] = &clientQueue{front: make(chan struct{}, cap(t.working))}
	}
	t.queues[c].users++
	return t.queues[c]
}

func (t *turns) leave(c Client, queue *clientQueue) {
	t.mu.Lock()
	defer t.mu.Unlock()
	queue.users--
	if queue.users == 0 {
		delete(t.queues, c)
	}
}
