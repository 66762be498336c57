package stapler

import (
	"context"
	"sync"
	"time"
)

// tasks runs a Stapler's background goroutines.
type tasks struct {
	ctx    context.Context // done once the Stapler is closed
	cancel context.CancelFunc

	mu      sync.Mutex // orders spawn and stop, so that nothing joins running once stop waits for it
	running sync.WaitGroup
}

func newTasks() *tasks {
	ctx, cancel := context.WithCancel(context.Background())
	return &tasks{ctx: ctx, cancel: cancel}
}

// spawn runs f in a goroutine that stop waits for. After stop it does nothing, and returns false.
func (t *tasks) spawn(f func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.running.Go(f)
	return true
}

func (t *tasks) stop() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.running.Wait()
}

// sleep returns after d, or as soon as ctx is done.
func sleep(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}

// signal wakes the reader of a channel with a buffer of one. It never blocks.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
