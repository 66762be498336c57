package monitor

import (
	"context"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/proof"
)

// observe checks a head that the log answered with, and moves on to it if it is the latest. A
// replica's older head is fine, as long as it is of the same history.
func (m *Monitor) observe(ctx context.Context, encoded []byte) (*proof.Head, error) {
	head, err := evidence.VerifyHead(m.cfg.Log, encoded)
	if err != nil {
		return nil, err
	}
	if m.head != nil {
		if err := m.compare(ctx, head); err != nil {
			return nil, err
		}
		if head.Size() > m.head.Size() {
			err = m.checkExtends(ctx, head)
		} else if !head.Time().After(m.head.Time()) {
			return head, nil
		}
	}
	if err != nil {
		return nil, err
	}
	m.head, m.Head = head, encoded
	m.published.Store(head)
	return head, nil
}

// compare checks a head against the monitor's, as far as the monitor's history reaches.
func (m *Monitor) compare(ctx context.Context, head *proof.Head) error {
	if err := m.accuseOfHeads(evidence.File{Kind: evidence.ConflictingHeads, Head: m.Head, Other: head.Signed().Bytes()}); err != nil {
		return err
	}
	if head.Size() >= m.head.Size() {
		return nil
	}
	return m.checkAgainstEntries(ctx, head)
}

// checkAgainstEntries checks a head that is no larger than the monitor's against the entries.
func (m *Monitor) checkAgainstEntries(ctx context.Context, head *proof.Head) (err error) {
	var last []evidence.Leaf
	if head.Size() > 0 {
		if last, err = m.prove(ctx, head.Size()-1); err != nil {
			return err
		}
	}
	return m.checkPrefix(m.head, head, last)
}

// checkPrefix checks small against the leaf that large has at small's last index.
func (m *Monitor) checkPrefix(large, small *proof.Head, last []evidence.Leaf) error {
	for _, kind := range []evidence.Kind{evidence.Fork, evidence.BadHead} {
		if err := m.accuseOfHeads(evidence.File{Kind: kind, Head: large.Signed().Bytes(), Other: small.Signed().Bytes(), Leaves: last}); err != nil {
			return err
		}
	}
	return nil
}

// checkExtends has the log show that a larger head continues the monitor's. It asks for an audit
// path, not a proof of extension: the path shows the same, and is evidence if it shows otherwise.
func (m *Monitor) checkExtends(ctx context.Context, head *proof.Head) error {
	if m.head.Size() == 0 {
		return nil
	}
	indexes := []uint64{m.head.Size() - 1}
	if m.Held > 0 && m.Held < m.head.Size() {
		indexes = append(indexes, m.Held-1)
	}
	leaves, err := m.fetchLeaves(ctx, head, indexes...)
	if err != nil {
		return fmt.Errorf("the head of size %d is not shown to extend that of size %d: %w", head.Size(), m.head.Size(), err)
	}
	if err := m.accuseOfHeads(evidence.File{Kind: evidence.Fork, Head: head.Signed().Bytes(), Other: m.Head, Leaves: leaves[:1]}); err != nil {
		return err
	}
	if m.Held > 0 {
		m.Path = leaves[len(leaves)-1].Path
	}
	return nil
}

// accuseOfHeads raises one alert of each kind, since a log that has forked signs a bad head every
// few seconds.
func (m *Monitor) accuseOfHeads(f evidence.File) error {
	if finding := m.accuse("", f); finding != "" {
		return fmt.Errorf("%w: %s", ErrMisbehaved, finding)
	}
	return nil
}
