package transfer

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const pageSize = 256

// eachPage passes the entries in [start, end) to visit, a page at a time.
func (s *side) eachPage(ctx context.Context, task string, start, end uint64, visit func(start uint64, records [][]byte) error) error {
	progress := store.LogProgress(s.logger, task, time.Now)
	for ; start < end; start += pageSize {
		if err := ctx.Err(); err != nil {
			return err
		}
		n := int(min(pageSize, end-start))
		records, err := s.Entries(ctx, start, n)
		if err != nil {
			return fmt.Errorf("the %s: %w", s.name, err)
		} else if len(records) < n {
			return fmt.Errorf("the %s lacks entry %d", s.name, start+uint64(len(records)))
		}
		if err := visit(start, records); err != nil {
			return err
		}
		progress(start+uint64(n), end)
	}
	return nil
}

// An edge is the right edge of an RFC 6962 tree: the roots of its full subtrees, largest first.
type edge struct {
	size  uint64
	roots []tlog.Hash
}

func (e *edge) add(leaf []byte) {
	hash := tlog.RecordHash(leaf)
	for n := e.size; n&1 == 1; n >>= 1 {
		last := len(e.roots) - 1
		hash = tlog.NodeHash(e.roots[last], hash)
		e.roots = e.roots[:last]
	}
	e.size++
	e.roots = append(e.roots, hash)
}

func (e *edge) root() tlog.Hash {
	hash := e.roots[len(e.roots)-1]
	for _, left := range slices.Backward(e.roots[:len(e.roots)-1]) {
		hash = tlog.NodeHash(left, hash)
	}
	return hash
}

// checkHistory checks that the destination's entries, followed by the rest of the source's, pass
// through both stores' heads and through every required head.
func checkHistory(ctx context.Context, from, to *side, required []proof.SignedHead) error {
	wanted := make(map[uint64][]tlog.Hash)
	for _, head := range append(required, from.head, to.head) {
		wanted[head.Size] = append(wanted[head.Size], head.ChronRoot)
	}

	var tree edge
	walk := func(s *side) error {
		return s.eachPage(ctx, "checking the "+s.name+"'s entries", tree.size, s.head.Size, func(_ uint64, records [][]byte) error {
			for _, b := range records {
				record, err := entry.ParseRecord(b)
				if err != nil {
					return fmt.Errorf("the %s's entry %d is damaged: %w", s.name, tree.size, err)
				}
				tree.add(record.Leaf)
				for _, root := range wanted[tree.size] {
					if root != tree.root() {
						return fmt.Errorf("the entries do not lead to a head of size %d that the log signed: it has forked, or they are damaged", tree.size)
					}
				}
			}
			return nil
		})
	}
	if err := walk(to); err != nil {
		return err
	}
	if err := walk(from); err != nil {
		return err
	}
	if largest := slices.Max(slices.Collect(maps.Keys(wanted))); largest > tree.size {
		return fmt.Errorf("%w: a head of size %d, against %d entries", ErrIncomplete, largest, tree.size)
	}
	return nil
}
