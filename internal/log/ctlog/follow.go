package ctlog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// maxBehind is the most entries that a replica stages beside its published state. One that is
// further behind stops serving, and loads them as at a start, in a fixed amount of memory.
const maxBehind = 1 << 15

// A follower keeps the published state the stored one, which other replicas write to. Only the
// sequencer's goroutine uses it.
type follower struct {
	identity *proof.Log
	store    store.Store
	state    state.State
	entries  *EntryReader
	guard    *forkGuard
	loader   *loader
	health   *health
}

// catchUp publishes the stored entries that are new, if they lead to exactly the stored head. The
// error is state.ErrRebuilding if it needs more calls to get there.
func (f *follower) catchUp(ctx context.Context) error {
	last := f.state.Published().Head()
	head, err := f.storedHead(ctx, last)
	switch {
	case err != nil:
		return err
	case last == nil:
		return f.loader.step(ctx, head)
	case head == nil || head.Size < last.Size:
		return f.guard.confirmLoss(ctx, head, knownHead{head: *last, source: "in memory"})
	case *head == *last:
		return nil
	case head.Size-last.Size > maxBehind:
		f.loader.withdraw()
		return f.loader.step(ctx, head)
	}

	draft := f.state.Begin()
	err = f.replay(ctx, draft, *head)
	if err == nil {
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
func (f *follower) replay(ctx context.Context, draft state.Draft, head proof.SignedHead) error {
	for page := range f.entries.pages(ctx, draft.Size(), head.Size) {
		if page.err != nil {
			return page.err
		}
		if err := page.stage(draft); err != nil {
			return f.health.halt(err)
		}
	}
	if err := finishAt(draft, head); err != nil {
		return f.health.halt(err)
	}
	return nil
}

// finishAt finishes a draft, and checks that it has come to a stored head.
func finishAt(draft state.Draft, head proof.SignedHead) error {
	reached, err := draft.Finish()
	if err != nil {
		return err
	}
	if !state.SameRoots(reached, head) {
		return fmt.Errorf("the stored entries do not lead to the stored head of size %d", head.Size)
	}
	return nil
}
