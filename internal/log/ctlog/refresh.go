package ctlog

import (
	"bytes"
	"context"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/store"
)

const refreshWait = 2 * time.Second

// A refresher brings a replica up to date for its readers. All who are waiting share one look at
// the store.
type refresher struct {
	store     store.Store
	shared    bool // other replicas write to the store
	published published
	health    *health
	sequencer *sequencer

	begun atomic.Uint64 // counts the looks
	turn  limiter       // lets one look run at a time, and guards err
	err   error         // of the last look
}

func newRefresher(st store.Store, p published, health *health, s *sequencer) *refresher {
	_, shared := st.(store.Shared)
	return &refresher{store: st, shared: shared, published: p, health: health, sequencer: s, turn: make(limiter, 1)}
}

func (r *refresher) refresh(ctx context.Context) (current bool) {
	if !r.shared {
		return true
	}
	if r.health.ready() != nil {
		return false
	}

	ctx, cancel := context.WithTimeout(ctx, refreshWait)
	defer cancel()
	before := r.begun.Load()
	err := r.turn.run(ctx, func() error {
		// A look that began after this call did is as good as its own.
		if r.begun.Load() == before {
			r.begun.Add(1)
			r.err = r.look(context.WithoutCancel(ctx))
		}
		return r.err
	})
	return err == nil
}

// look calls the sequencer only if the stored head is new.
func (r *refresher) look(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, refreshWait)
	defer cancel()
	stored, err := r.store.Head(ctx)
	if err != nil {
		return err
	}
	if head, err := r.published.head(); err != nil || bytes.Equal(stored, head.Bytes()) {
		return err
	}
	return r.sequencer.catchUp(ctx, nil)
}
