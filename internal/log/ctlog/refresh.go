package ctlog

import (
	"bytes"
	"context"
	"sync/atomic"
	"time"
)

const refreshWait = 2 * time.Second

// A gate lets as many callers through at once as it has capacity.
type gate chan struct{}

func (g gate) pass(ctx context.Context, f func() error) error {
	select {
	case g <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-g }()
	return f()
}

// A refresher lets all the readers that are waiting share one look at the store.
type refresher struct {
	turn  gate
	begun atomic.Uint64
	err   error // of the last look
}

// Refresh brings a replica up to date with the others, so that a client reads its own writes
// wherever it lands. If the store is slow or away it reports false, and the published head will do.
func (l *Log) Refresh(ctx context.Context) (current bool) {
	if l.shared == nil || l.Ready() != nil {
		return l.shared == nil
	}
	ctx, cancel := context.WithTimeout(ctx, refreshWait)
	defer cancel()
	r := &l.refresher
	before := r.begun.Load()
	return r.turn.pass(ctx, func() error {
		if r.begun.CompareAndSwap(before, before+1) { // otherwise a look began after this call did
			r.err = l.look(context.WithoutCancel(ctx))
		}
		return r.err
	}) == nil
}

// look troubles the sequencer only if there is something new.
func (l *Log) look(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, refreshWait)
	defer cancel()
	stored, err := l.cfg.Store.Head(ctx)
	if err != nil {
		return err
	}
	if head, err := l.Head(); err != nil || bytes.Equal(stored, head.Bytes()) {
		return err
	}
	return l.do(ctx, l.urgent, nil)
}
