package ctlog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	replayPage  = 1024 // entries read at once
	replayAhead = 4    // pages
	prefetchRun = 32   // entries
)

// A follower replays stored entries into the state: all of them at a start, and later those that
// other replicas wrote. Only the sequencer's goroutine uses it.
type follower struct {
	identity *proof.Log
	store    store.Store
	state    state.Writer
	entries  *EntryReader
	guard    *forkGuard
	health   *health
}

// catchUp publishes the stored entries that are new, if they lead to exactly the stored head.
func (f *follower) catchUp(ctx context.Context, starting bool) error {
	last := f.state.Published().Head()
	head, err := f.storedHead(ctx, last)
	switch {
	case err != nil:
		return err
	case last != nil && (head == nil || head.Size < last.Size):
		return f.guard.confirmLoss(ctx, head, knownHead{head: *last, source: "in memory"})
	case head == nil || last != nil && *head == *last:
		return nil
	}

	if starting {
		f.state.Reserve(head.Size)
	}
	draft := f.state.Begin()
	err = f.replay(ctx, draft, *head, starting)
	// At a start the anchor may have a later head, which the guard has yet to look for.
	if err == nil && !starting {
		err = f.guard.saveAnchor(*head)
	}
	if err != nil {
		draft.Rollback()
		return err
	}
	draft.Publish(*head)
	return nil
}

// storedHead returns the store's head, or nil if it has none. It does not verify last again.
func (f *follower) storedHead(ctx context.Context, last *proof.SignedHead) (*proof.SignedHead, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	encoded, err := f.store.Head(ctx)
	switch {
	case err != nil:
		return nil, f.health.storeError(err)
	case encoded == nil:
		return nil, nil
	case last != nil && bytes.Equal(encoded, last.Bytes()):
		return last, nil
	}
	if mark, _ := store.SplitMark(encoded); mark != "" {
		return nil, f.health.halt(errors.New(strings.TrimSpace(mark)))
	}

	head, err := parseOwnHead(f.identity, encoded)
	switch {
	case errors.Is(err, proof.ErrUnknownLog):
		return nil, f.health.halt(fmt.Errorf("the store belongs to another log: %w", err))
	case err != nil:
		return nil, f.health.halt(fmt.Errorf("the stored head is damaged: %w", err))
	}
	return &head, nil
}

// replay stages the entries up to head, and checks that they lead to it.
func (f *follower) replay(ctx context.Context, draft state.Draft, head proof.SignedHead, starting bool) error {
	progress := store.LogProgress(f.health.logger, "loading entries", time.Now)
	for page := range f.pages(ctx, draft.Size(), head.Size) {
		if page.err != nil {
			return page.err
		}
		for run := range slices.Chunk(page.entries, prefetchRun) {
			if err := f.stage(draft, run); err != nil {
				return err
			}
		}
		if starting {
			draft.Flush()
		}
		progress(draft.Size(), head.Size)
	}

	reached, err := draft.Finish()
	if err != nil {
		return f.health.halt(err)
	}
	if !state.SameRoots(reached, head) {
		return f.health.halt(fmt.Errorf("the stored entries do not lead to the stored head of size %d", head.Size))
	}
	return nil
}

func (f *follower) stage(draft state.Draft, run []decodedEntry) error {
	keys := make([][]byte, 0, 2*len(run))
	for _, e := range run {
		keys = append(keys, e.subject.SearchKeys...)
	}
	draft.Prefetch(keys)

	for _, e := range run {
		if err := draft.Apply(&e.subject.Cert, e.leaf.Event, e.leaf.Time); err != nil {
			return f.health.damagedEntry(e.leaf.Index, err)
		}
		if err := draft.AddLeaf(e.hash); err != nil {
			return f.health.damagedEntry(e.leaf.Index, err)
		}
	}
	return nil
}

type decodedEntry struct {
	*storedEntry
	subject *subject
}

type page struct {
	entries []decodedEntry
	err     error
}

// pages reads and decodes a few pages ahead of the caller, on other cores.
func (f *follower) pages(ctx context.Context, from, to uint64) iter.Seq[page] {
	return func(yield func(page) bool) {
		var readers sync.WaitGroup
		defer readers.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()

		var ahead []chan page
		for {
			for ; from < to && len(ahead) < replayAhead; from += replayPage {
				start := from
				result := make(chan page, 1)
				readers.Go(func() { result <- f.readPage(ctx, start, int(min(replayPage, to-start))) })
				ahead = append(ahead, result)
			}
			if len(ahead) == 0 || !yield(<-ahead[0]) {
				return
			}
			ahead = ahead[1:]
		}
	}
}

func (f *follower) readPage(ctx context.Context, start uint64, n int) page {
	if err := ctx.Err(); err != nil {
		return page{err: err}
	}
	stored, err := f.entries.load(ctx, start, n)
	if err != nil {
		return page{err: err}
	}

	entries := make([]decodedEntry, n)
	for i, e := range stored {
		s, err := subjectOfEntry(e)
		if err != nil {
			return page{err: f.health.damagedEntry(e.leaf.Index, err)}
		}
		entries[i] = decodedEntry{storedEntry: &stored[i], subject: s}
	}
	return page{entries: entries}
}
