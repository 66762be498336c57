package ctlog

import (
	"context"
	"iter"
	"sync"

	"github.com/ctstaple/ctstaple/internal/log/state"
)

const (
	replayPage  = 512 // entries read at once
	replayAhead = 4   // pages
)

type decodedEntry struct {
	*storedEntry
	subject *subject
}

// A page is a run of stored entries, ready to be staged, or why it could not be read.
type page struct {
	entries []decodedEntry
	err     error
}

func (p page) stage(draft state.Draft) error {
	certs := make([]*state.Cert, len(p.entries))
	for i, e := range p.entries {
		certs[i] = &e.subject.Cert
	}
	draft.Prefetch(certs)

	for _, e := range p.entries {
		if err := draft.Apply(&e.subject.Cert, e.leaf.Event, e.leaf.Time); err != nil {
			return entryDamage(e.leaf.Index, err)
		}
		if err := draft.AddLeaf(e.hash); err != nil {
			return entryDamage(e.leaf.Index, err)
		}
	}
	return nil
}

// pages reads and decodes a few pages ahead of the caller, on other cores.
func (r *EntryReader) pages(ctx context.Context, from, to uint64) iter.Seq[page] {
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
				readers.Go(func() { result <- r.readPage(ctx, start, int(min(replayPage, to-start))) })
				ahead = append(ahead, result)
			}
			if len(ahead) == 0 || !yield(<-ahead[0]) {
				return
			}
			ahead = ahead[1:]
		}
	}
}

func (r *EntryReader) readPage(ctx context.Context, start uint64, n int) page {
	if err := ctx.Err(); err != nil {
		return page{err: err}
	}
	stored, err := r.load(ctx, start, n)
	if err != nil {
		return page{err: err}
	}

	entries := make([]decodedEntry, n)
	for i, e := range stored {
		s, err := subjectOfEntry(e)
		if err != nil {
			return page{err: r.health.damagedEntry(e.leaf.Index, err)}
		}
		entries[i] = decodedEntry{storedEntry: &stored[i], subject: s}
	}
	return page{entries: entries}
}
