package ctlog

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/transparency-dev/merkle/compact"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// scrubRest is how many times as long as it works the scrubber rests.
	scrubRest = 19

	scrubRetry = 10 * time.Second
)

// A scrubber checks, behind a running log, what its start took from the cache without reading it:
// that every stored entry is there and under the head, that the cache's indexes have every
// revocation and blocked key, and that its files are sound.
type scrubber struct {
	entries   *EntryReader
	published published
	health    *health

	checked atomic.Uint64 // entries
	stop    context.CancelFunc
	stopped chan struct{}
}

func startScrubber(ctx context.Context, entries *EntryReader, p published, health *health) *scrubber {
	s := &scrubber{entries: entries, published: p, health: health, stopped: make(chan struct{})}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	head, err := p.head()
	go func() {
		defer close(s.stopped)
		if err == nil && head.Size > 0 {
			s.run(ctx, head)
		}
	}()
	return s
}

func (s *scrubber) close() {
	s.stop()
	<-s.stopped
}

func (s *scrubber) run(ctx context.Context, head proof.SignedHead) {
	rested := time.Now()
	rest := func() {
		sleep(ctx, min(scrubRest*time.Since(rested), time.Second))
		rested = time.Now()
	}

	tree := (&compact.RangeFactory{Hash: rfc6962.DefaultHasher.HashChildren}).NewEmptyRange(0)
	for tree.End() < head.Size {
		err := s.checkPage(ctx, tree, int(min(replayPage, head.Size-tree.End())))
		if ctx.Err() != nil || errors.Is(err, ErrHalted) || s.health.haltReason() != nil {
			return
		}
		if err != nil { // the store is away, or the cache is being rebuilt
			sleep(ctx, scrubRetry)
		}
		s.checked.Store(tree.End())
		rest()
	}
	if root, err := tree.GetRootHash(nil); err != nil || [32]byte(root) != head.ChronRoot {
		_ = s.health.haltNow(fmt.Errorf("the stored entries do not lead to the head of size %d", head.Size)) // Ready reports it
		return
	}

	s.published.state.Scrub(ctx, rest)
	if ctx.Err() == nil && !errors.Is(s.published.state.Err(), state.ErrRebuilding) {
		s.health.logger.Info("the stored entries and the cache are checked", "entries", head.Size)
	}
}

// checkPage compares the next n entries with the cache, and adds them to tree.
func (s *scrubber) checkPage(ctx context.Context, tree *compact.Range, n int) error {
	entries, err := s.entries.loadPublished(ctx, tree.End(), n)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if err := s.checkRevocation(e); err != nil {
			return err
		}
	}
	for i := range entries {
		if err := tree.Append(entries[i].hash[:], nil); err != nil {
			return err
		}
	}
	return nil
}

// checkRevocation covers rows that no root does. A bit that flipped before they were saved would
// otherwise outlast every restart.
func (s *scrubber) checkRevocation(e storedEntry) error {
	if !e.leaf.Event.HasAuthority() {
		return nil
	}
	subject, err := subjectOfEntry(e)
	if err != nil {
		return s.health.damagedEntry(e.leaf.Index, err)
	}
	return s.published.read(func(v state.View) error {
		v.CheckRevocation(state.Revocation{Index: e.leaf.Index, Event: e.leaf.Event, ID: e.leaf.ID}, subject.Key)
		return nil
	})
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
