package ctlog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// loadStep is how long the loader works at a time. In between, the sequencer turns writers away,
// and can be stopped.
const loadStep = time.Second

// maxAttempts keeps a log on a failing disk from rebuilding its cache for ever.
const maxAttempts = 3

// errLoading means that the loader is making headway, and wants to be called again at once.
var errLoading = fmt.Errorf("%w from its entries", state.ErrRebuilding)

// A loader brings a state with no published head to the stored one: at a start, from the cache's
// last checkpoint, and from nothing once the cache has turned out to be damaged.
//
// The cache gets no credit. It is used only if, with the entries after it, it gives all three roots
// of the signed head. Only the sequencer's goroutine uses a loader.
type loader struct {
	state   state.State
	entries *EntryReader
	guard   *forkGuard
	health  *health

	fromCache bool // so a mismatch may be the cache's fault, and not the store's
	attempts  int  // since the last head that it published
	progress  func(done, total uint64)
}

func newLoader(s state.State, entries *EntryReader, guard *forkGuard, health *health) *loader {
	l := &loader{state: s, entries: entries, guard: guard, health: health, fromCache: s.Published().Size() > 0}
	l.restartProgress()
	return l
}

func (l *loader) restartProgress() {
	l.progress = store.LogProgress(l.health.logger, "building the cache from the entries", time.Now)
}

// withdraw takes the published head away from readers. The history to be loaded must contain it.
func (l *loader) withdraw() {
	if last := l.state.Published().Head(); last != nil {
		l.guard.remember(knownHead{head: *last, source: "in memory"})
		l.state.Withdraw()
	}
	l.restartProgress()
}

// startOver throws the cache away.
func (l *loader) startOver(why error) error {
	l.attempts++
	if l.attempts > maxAttempts {
		return l.health.haltNow(fmt.Errorf("the cache keeps failing, so check its disk: %s", why.Error()))
	}
	l.health.logger.Warn("the cache will be built again from the entries", "cause", why)
	l.withdraw()
	l.fromCache = false
	if err := l.state.Reset(); err != nil {
		return l.health.haltNow(err)
	}
	return errLoading
}

// mismatch answers a state that does not fit the entries.
func (l *loader) mismatch(cause error) error {
	if l.fromCache {
		return l.startOver(fmt.Errorf("it is not of these entries: %w", cause))
	}
	return l.health.halt(cause)
}

// step works toward the stored head, which is nil in a new log, and publishes it if it gets there.
func (l *loader) step(ctx context.Context, head *proof.SignedHead) error {
	var size uint64
	if head != nil {
		size = head.Size
	}
	if cached := l.state.Published().Size(); cached > size {
		// Whether signed entries are lost is for the forkGuard to say, from signed heads.
		return l.startOver(fmt.Errorf("it has %d entries, and the store only %d", cached, size))
	}
	if head == nil {
		return nil
	}

	begun := time.Now()
	for page := range l.entries.pages(ctx, l.state.Published().Size(), size) {
		if err := l.keep(page); err != nil {
			return err
		}
		done := l.state.Published().Size()
		l.progress(done, size)
		if done < size && time.Since(begun) > loadStep {
			return errLoading
		}
	}
	return l.publish(ctx, *head)
}

func (l *loader) keep(p page) error {
	if p.err != nil {
		return p.err
	}
	draft := l.state.Begin()
	err := p.stage(draft)
	if err == nil {
		_, err = draft.Finish()
	}
	if err != nil {
		draft.Rollback()
		return l.mismatch(err)
	}

	draft.Keep()
	if err := l.state.SaveIfDue(); err != nil {
		return l.health.halt(err)
	}
	return nil
}

func (l *loader) publish(ctx context.Context, head proof.SignedHead) error {
	draft := l.state.Begin()
	if err := finishAt(draft, head); err != nil {
		draft.Rollback()
		return l.mismatch(err)
	}
	// A restored store's head must not be seen even for a moment.
	if err := errors.Join(l.guard.check(ctx, l.state.Published(), &head), l.state.Err()); err != nil {
		draft.Rollback()
		return err
	}
	draft.Publish(head)
	l.attempts = 0
	return nil
}
