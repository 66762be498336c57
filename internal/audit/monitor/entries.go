package monitor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

const resumePage = 4096

// resume rebuilds the trees from the stored leaves, and checks them against the stored head.
func (m *Monitor) resume(ctx context.Context) (err error) {
	if m.Head == nil && m.Held == 0 {
		return nil
	}
	if m.head, err = evidence.VerifyHead(m.cfg.Log, m.Head); err != nil {
		return err
	}
	m.published.Store(m.head)
	progress := replay.LogProgress(m.cfg.Logger, time.Now)
	for start := uint64(0); start < m.Held; start += resumePage {
		leaves, err := m.storedLeaves(ctx, start, int(min(resumePage, m.Held-start)))
		if err == nil && start < m.Applied {
			err = m.replayer.Restore(leaves[:min(uint64(len(leaves)), m.Applied-start)])
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		m.chron.Append(leaves...)
		progress(m.chron.Size(), m.Held)
	}
	if m.Held == 0 {
		return nil
	}
	last, err := m.heldLeaf(ctx, m.Held-1)
	if err != nil {
		return err
	}
	return m.checkChron(evidence.Leaf{Index: m.Held - 1, Leaf: last, Path: m.Path})
}

// checkChron checks that the leaves in the tree are the first under the head, given the last.
func (m *Monitor) checkChron(last evidence.Leaf) error {
	path, err := last.Verify(m.head)
	if err != nil || replay.PrefixRoot(last.Index, m.head.Size(), last.Leaf, path) != m.chron.Root(m.chron.Size()) {
		return fmt.Errorf("the first %d entries are not those that the log signed", m.chron.Size())
	}
	return nil
}

func (m *Monitor) catchUp(ctx context.Context) error {
	progress := replay.LogProgress(m.cfg.Logger, m.cfg.Now)
	for m.Held < m.head.Size() {
		if err := m.nextPage(ctx); err != nil {
			m.chron.Truncate(m.Held)
			return err
		}
		m.FailingSince = time.Time{}
		if err := m.commit(ctx); err != nil {
			return err
		}
		if m.Halted != "" {
			return fmt.Errorf("%w: %s", ErrMisbehaved, m.Halted)
		}
		progress(m.Held, m.head.Size())
	}
	return nil
}

// nextPage stages the next entries with their alerts. After an error only the chron has changed.
func (m *Monitor) nextPage(ctx context.Context) error {
	leaves, extras, err := m.fetchEntries(ctx, m.Held, min(api.MaxPage, m.head.Size()-m.Held))
	if err != nil {
		return err
	}
	// Nothing is judged until it is known to be signed: it may have been spoiled on the way.
	m.chron.Append(leaves...)
	last := evidence.Leaf{Index: m.chron.Size() - 1, Leaf: leaves[len(leaves)-1]}
	if m.chron.Size() == m.head.Size() {
		last.Path = api.FormatHashes(m.chron.Prove(last.Index, m.head.Size()))
	} else if fetched, err := m.fetchLeaves(ctx, m.head, last.Index); err != nil {
		return err
	} else {
		last.Path = fetched[0].Path
	}
	if err := m.checkChron(last); err != nil {
		return err
	}
	faults, err := m.replayer.Apply(ctx, leaves, extras)
	if err != nil {
		return err
	}
	m.leaves, m.Held, m.Path, m.Applied = append(m.leaves, leaves...), m.chron.Size(), last.Path, m.replayer.Size()
	for _, fault := range faults {
		m.report(ctx, fault)
	}
	if m.Applied < m.Held {
		m.Halted = faults[len(faults)-1].Error()
	}
	return nil
}

func (m *Monitor) fetchEntries(ctx context.Context, start, n uint64) (leaves, extras [][]byte, _ error) {
	out, err := retry(ctx, m, func() (*api.Entries, error) { return m.api.Entries(ctx, start, start+n-1) })
	if err != nil {
		return nil, nil, err
	} else if len(out.Entries) == 0 || uint64(len(out.Entries)) > n {
		return nil, nil, fmt.Errorf("%d entries came, not 1 to %d", len(out.Entries), n)
	}
	for _, e := range out.Entries {
		leaves, extras = append(leaves, e.Leaf), append(extras, e.Extra)
	}
	return leaves, extras, nil
}
