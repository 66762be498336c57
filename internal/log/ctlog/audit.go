package ctlog

import (
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// audit works out the new roots a second time before they are signed. One flipped bit under a
// signature would end the log.
func (t *txn) audit(next proof.SignedHead) error {
	if err := t.log.tree.Check(); err != nil {
		return err
	}
	if last := t.base.head; last != nil {
		// The old tree's right edge is all that the new root takes from it.
		if root, err := chronRoot(last.Size, t.base); err != nil || root != last.ChronRoot {
			return errors.New("the chronological tree no longer gives the last signed root")
		}
		if next.Size == last.Size && !sameState(next, *last) {
			return errors.New("the state has changed without an entry")
		}
	}

	again := &txn{base: t.base}
	for i, b := range t.records {
		record, err := entry.ParseRecord(b)
		if err != nil {
			return errors.New("an entry changed in memory before it was written")
		}
		again.changes = t.changes[:i+1]
		if err := again.hash(tlog.RecordHash(record.Leaf)); err != nil {
			return err
		}
	}
	if root, err := chronRoot(again.size(), again); err != nil || root != next.ChronRoot {
		return errors.New("the entries to be written do not give the new chronological root")
	}
	return nil
}

// crossCheck compares what the tables say of s, which no hash covers, with the search tree and
// the certificate itself. A flipped bit in them could bring back a revoked certificate.
func (t *txn) crossCheck(s *subject, event entry.Event) error {
	if _, status := t.find(s.id); status == proof.Unknown {
		if _, listed := t.base.search.Path(s.keys[0]); listed {
			return fmt.Errorf("certificate %v is in the search tree but not in the index", s.id)
		}
	}
	if event == entry.Expired && !t.now.After(s.notAfter) {
		return fmt.Errorf("certificate %v came up for expiry before its time", s.id)
	}
	return nil
}

func sameState(a, b proof.SignedHead) bool {
	return a.Size == b.Size && a.ChronRoot == b.ChronRoot && a.SearchRoot == b.SearchRoot && a.Accumulator == b.Accumulator
}
