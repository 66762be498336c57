package verifier

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/proof"
)

// A flight is one round of requests about a certificate, which any number of handshakes wait for.
type flight struct {
	latest atomic.Pointer[peerProofs]

	once     sync.Once // sets err and closes released
	err      error
	released chan struct{}
}

// release lets the handshakes go on with the answers so far. The requests continue.
func (fl *flight) release() { fl.fail(nil) }

func (fl *flight) fail(err error) {
	fl.once.Do(func() {
		fl.err = err
		close(fl.released)
	})
}

func (fl *flight) wait(ctx context.Context) (*peerProofs, error) {
	select {
	case <-fl.released:
		return fl.latest.Load(), fl.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", ErrFetch, ctx.Err())
	}
}

// A flightTable runs at most one flight for each certificate. A flight does not end with the
// handshake that started it, since others may be waiting.
type flightTable struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex // guards flights, and keeps one from starting while ctx is cancelled
	flights map[proof.CertID]*flight
}

func newFlightTable() *flightTable {
	ctx, cancel := context.WithCancel(context.Background())
	return &flightTable{ctx: ctx, cancel: cancel, flights: map[proof.CertID]*flight{}}
}

func (t *flightTable) get(id proof.CertID) *flight {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.flights[id]
}

// start returns the flight for id. If there was none, it is a new one that runs fly.
func (t *flightTable) start(id proof.CertID, fly func(context.Context, *flight)) *flight {
	t.mu.Lock()
	defer t.mu.Unlock()
	if fl := t.flights[id]; fl != nil {
		return fl
	}

	fl := &flight{released: make(chan struct{})}
	if t.ctx.Err() != nil {
		fl.fail(fmt.Errorf("%w: the Verifier is closed", ErrFetch))
		return fl
	}
	t.flights[id] = fl
	t.running.Go(func() {
		fly(t.ctx, fl)
		t.remove(id)
		fl.release()
	})
	return fl
}

func (t *flightTable) remove(id proof.CertID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.flights, id)
}

// close ends the flights, and lets no more start.
func (t *flightTable) close() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.running.Wait()
}
