package replay

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/proof"
)

// A Page is a run of a log's entries.
type Page struct {
	Start  uint64
	Leaves [][]byte

	// Extra returns the extra data of Leaves[i]. It is safe for concurrent use.
	Extra func(ctx context.Context, i int) ([]byte, error)

	// Path is for the source to pass on the audit path of the last leaf. A replay does not read it.
	Path proof.Inclusion
}

// A Source gives consecutive pages, none of them empty. It ends with an error if ctx does.
type Source func(ctx context.Context) iter.Seq2[Page, error]

// A CheckedPage is a page that has had the checks that need no state, which are the slow ones.
type CheckedPage struct {
	Page
	entries   []checkedEntry // up to the first that is malformed
	malformed *Fault
}

type checkedEntry struct {
	Entry
	keys    [][]byte
	keyHash entry.Digest

	verified *accumulator.Step // a step that is known to lead here from the leaf before
	faults   []*Fault          // of RuleChain and RuleAuthority
	unread   error             // why those two could not be checked; later entries may not have been
}

// parsePage parses the leaves of a page, and checks nothing else.
func parsePage(page Page) *CheckedPage {
	entries := make([]checkedEntry, len(page.Leaves))
	errs := make([]error, len(page.Leaves))
	onAllCores(len(entries), func(i int) bool {
		e, err := Parse(page.Start+uint64(i), page.Leaves[i])
		if err != nil {
			errs[i] = err
			return false
		}
		entries[i] = checkedEntry{Entry: e, keys: e.Keys(), keyHash: e.KeyHash()}
		return true
	})

	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
		return &CheckedPage{Page: page, entries: entries[:i], malformed: stateFault(page.Start+uint64(i), errs[i])}
	}
	return &CheckedPage{Page: page, entries: entries}
}

// ParseAll parses the leaves from start on, up to the first that is malformed.
func ParseAll(start uint64, leaves [][]byte) []Entry {
	var entries []Entry
	for _, e := range parsePage(Page{Start: start, Leaves: leaves}).entries {
		entries = append(entries, e.Entry)
	}
	return entries
}

// A checker makes the checks that need no state.
type checker struct {
	key         *accumulator.PublicKey
	chains      *chainChecker
	authorities *Authorities
	refetch     func(ctx context.Context, index uint64) ([]byte, error)
	meet        func(Entry, chain.Chain) error
}

// checkPages reads pages in one goroutine, and checks them in another that has all cores help it.
// The first page follows the accumulator value before.
func (c *checker) checkPages(ctx context.Context, before accumulator.Point, source Source) iter.Seq2[*CheckedPage, error] {
	return ahead(ctx, func(ctx context.Context) iter.Seq2[*CheckedPage, error] {
		return func(yield func(*CheckedPage, error) bool) {
			for page, err := range ahead(ctx, source) {
				if err != nil {
					yield(nil, err)
					return
				}
				checked := c.checkPage(ctx, before, page)
				if !yield(checked, nil) || checked.malformed != nil {
					return
				}
				before = checked.entries[len(checked.entries)-1].Accumulator
			}
		}
	})
}

func (c *checker) checkPage(ctx context.Context, before accumulator.Point, page Page) *CheckedPage {
	checked := parsePage(page)
	var wg sync.WaitGroup
	wg.Go(func() { c.checkSteps(before, checked.entries) })
	onAllCores(len(checked.entries), func(i int) bool {
		e := &checked.entries[i]
		e.faults, e.unread = c.checkChainAndAuthority(ctx, page, e.Entry)
		return e.unread == nil
	})
	wg.Wait()
	return checked
}

// checkSteps verifies in one batch the step that each entry makes if it is right, and notes those
// that hold. Whether an entry had to make that step depends on the state, and is for Apply to say.
func (c *checker) checkSteps(before accumulator.Point, entries []checkedEntry) {
	var steps []accumulator.Step
	var owners []*checkedEntry
	previous := before
	for i := range entries {
		e := &entries[i]
		if e.Accumulator != previous {
			steps = append(steps, accumulator.Step{Element: accumulator.ElementOf(e.ID), Remove: e.Event != entry.Issued, After: e.Accumulator})
			owners = append(owners, e)
		}
		previous = e.Accumulator
	}

	holding, _ := c.key.VerifySteps(before, steps)
	for i := range holding {
		owners[i].verified = &steps[i]
	}
}

// checkChainAndAuthority checks the two rules whose breach does not stop the replay.
func (c *checker) checkChainAndAuthority(ctx context.Context, page Page, e Entry) (faults []*Fault, _ error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	extra, err := page.Extra(ctx, int(e.Index-page.Start))
	if err != nil {
		return nil, err
	}
	sound, err := c.chains.check(e, extra)
	if err != nil && c.refetch != nil {
		extra, err = c.refetch(ctx, e.Index)
		if err != nil {
			return nil, err
		}
		sound, err = c.chains.check(e, extra)
	}
	if err != nil {
		faults = append(faults, &Fault{Index: e.Index, Rule: RuleChain, Err: err})
	} else if c.meet != nil {
		if err := c.meet(e, sound); err != nil {
			return nil, err
		}
	}

	err = c.authorities.Check(ctx, e)
	if errors.Is(err, ErrNoAuthority) || errors.Is(err, ErrUnjudged) || errors.Is(err, ErrWithheld) {
		return append(faults, &Fault{Index: e.Index, Rule: RuleAuthority, Err: err}), nil
	}
	return faults, err
}

// firstUnread returns why one of the first n entries could not be checked, if so.
func (p *CheckedPage) firstUnread(n int) error {
	for _, e := range p.entries[:n] {
		if e.unread != nil {
			return fmt.Errorf("entry %d: %w", e.Index, e.unread)
		}
	}
	return nil
}
