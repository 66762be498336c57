package ctlog

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"sync"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/slab"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	replayPage  = 1024
	replayAhead = 4
	prefetchRun = 32
)

// follow catches up with the store if anyone may have written to it.
func (l *Log) follow(ctx context.Context) error {
	if l.shared == nil && !l.unsure && len(l.claims) == 0 {
		return nil
	}
	return l.reconcile(ctx, false)
}

// reconcile makes the published state the stored one, and checks that nothing signed is lost.
func (l *Log) reconcile(ctx context.Context, starting bool) error {
	if err := l.loadClaims(ctx); err != nil {
		return err
	}
	if err := l.catchUp(ctx, starting); err != nil {
		return err
	}
	l.unsure = false
	if err := l.settleClaims(ctx); err != nil || l.published.head == nil {
		return err
	}
	return l.anchor(*l.published.head)
}

// catchUp replays the stored entries that are not yet published. It publishes them only if they
// lead to exactly the stored head. At a start there are no readers, so the tables can fill as it goes.
func (l *Log) catchUp(ctx context.Context, starting bool) error {
	head, err := l.storedHead(ctx)
	last := l.published.head
	switch {
	case err != nil:
		return err
	case last != nil && (head == nil || head.Size < last.Size):
		return l.confirmLoss(ctx, head, claim{*last, "in memory"})
	case head == nil || last != nil && *head == *last:
		return nil
	}

	if starting {
		l.reserve(int(min(head.Size, math.MaxInt32)))
	}
	t := l.begin(head.Time, head.Time)
	for page := range l.replayPages(ctx, t.size(), head.Size) {
		if err := t.replay(page); err != nil {
			t.rollback()
			return err
		}
		if starting {
			t.flush()
		}
	}
	got, set, err := t.finish()
	if err == nil && !sameState(got, *head) {
		err = fmt.Errorf("the stored entries do not lead to the stored head of size %d", head.Size)
	}
	if err != nil {
		err = l.halt(err)
	} else if !starting { // at a start, the record may hold a head that is yet to be looked for
		err = l.anchor(*head)
	}
	if err != nil {
		t.rollback()
		return err
	}
	t.publish(*head, set)
	return nil
}

// reserve spares a start the copying of tables as they grow.
func (l *Log) reserve(entries int) {
	for _, index := range []*slab.Index{l.published.byID, l.published.byKey, l.published.byLeafHash} {
		index.Reserve(entries)
	}
	l.expiries = slices.Grow(l.expiries, entries)
}

func (l *Log) storedHead(ctx context.Context) (*proof.SignedHead, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	b, err := l.cfg.Store.Head(ctx)
	if err != nil {
		return nil, l.storeError(err)
	} else if b == nil {
		return nil, nil
	}
	if mark, _ := store.SplitMark(b); mark != "" {
		return nil, l.halt(errors.New(strings.TrimSpace(mark)))
	}
	head, err := proof.ParseSignedHead(b)
	if last := l.published.head; err == nil && (last == nil || head != *last) {
		_, err = l.cfg.Identity.VerifyHead(head)
	}
	if errors.Is(err, proof.ErrUnknownLog) {
		return nil, l.halt(fmt.Errorf("the store belongs to another log: %w", err))
	} else if err != nil {
		return nil, l.halt(fmt.Errorf("the stored head is damaged: %w", err))
	}
	return &head, nil
}

type replayed struct {
	subject *subject
	leaf    *entry.Leaf
	hash    tlog.Hash
}

type page struct {
	entries []replayed
	err     error
}

// replayPages reads and decodes a few pages ahead of the caller, on other cores.
func (l *Log) replayPages(ctx context.Context, from, to uint64) iter.Seq[page] {
	return func(yield func(page) bool) {
		var readers sync.WaitGroup
		defer readers.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var ahead []chan page
		for {
			for ; from < to && len(ahead) < replayAhead; from += replayPage {
				start, next := from, make(chan page, 1)
				readers.Go(func() { next <- l.readPage(ctx, start, int(min(replayPage, to-start))) })
				ahead = append(ahead, next)
			}
			if len(ahead) == 0 || !yield(<-ahead[0]) {
				return
			}
			ahead = ahead[1:]
		}
	}
}

func (l *Log) readPage(ctx context.Context, start uint64, n int) page {
	if err := ctx.Err(); err != nil {
		return page{err: err}
	}
	entries, err := l.load(ctx, start, n)
	if err != nil {
		return page{err: err}
	}
	p := page{entries: make([]replayed, n)}
	for i, e := range entries {
		s, err := subjectOfEntry(e)
		if err != nil {
			return page{err: l.damaged(e.leaf.Index, err)}
		}
		p.entries[i] = replayed{s, e.leaf, e.hash}
	}
	return p
}

func (t *txn) replay(p page) error {
	var keys [][]byte
	for run := range slices.Chunk(p.entries, prefetchRun) {
		keys = keys[:0]
		for _, e := range run {
			keys = append(keys, e.subject.keys...)
		}
		t.log.tree.Prefetch(keys)
		for _, e := range run {
			err := t.stage(e.subject, e.leaf.Event, e.leaf.Time)
			if err == nil {
				err = t.hash(e.hash)
			}
			if err != nil {
				return t.log.damaged(e.leaf.Index, err)
			}
		}
	}
	return p.err
}
