package ctlog

import (
	"context"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const restoreAdvice = "the data is older than what the log has signed, as after a restore from backup, and signing on would fork it; see docs/operations.md"

// disputeKey holds a head of this log that its stored history lacks. It stops every replica.
const disputeKey = "disputed-head"

// An Anchor keeps the log's last head apart from the store, where a restore does not undo it.
type Anchor interface {
	// Load returns heads that the log has published.
	Load() ([]proof.SignedHead, error)

	// Save makes head durable. It is called before anyone sees a head with new entries.
	Save(head proof.SignedHead) error
}

func (l *Log) anchor(head proof.SignedHead) error {
	if head.Size <= l.anchored {
		return nil
	}
	if err := l.cfg.Anchor.Save(head); err != nil {
		return fmt.Errorf("recording the last head: %w", err)
	}
	l.anchored = head.Size
	return nil
}

// holds reports whether head is part of the published history.
func (s *state) holds(head proof.SignedHead) bool {
	if head.Size > s.size() {
		return false
	}
	root, err := chronRoot(head.Size, s)
	return err == nil && root == head.ChronRoot
}

func (l *Log) checkHolds(head proof.SignedHead, source string) error {
	if l.published.holds(head) {
		return nil
	}
	return l.halt(fmt.Errorf("%s is a head of size %d that the %d stored entries do not contain: %s",
		source, head.Size, l.published.size(), restoreAdvice))
}

func (l *Log) checkAnchors(ctx context.Context, anchors []proof.SignedHead) error {
	for _, head := range anchors {
		if err := l.checkHolds(head, "on record"); err != nil {
			return err
		}
	}
	if err := l.checkDispute(ctx); err != nil || l.published.head == nil {
		return err
	}
	return l.anchor(*l.published.head)
}

func (l *Log) checkDispute(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	b, err := l.cfg.Store.Get(ctx, disputeKey)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	} else if err != nil {
		return l.storeError(err)
	}
	head, err := proof.ParseSignedHead(b)
	if err != nil {
		return l.halt(fmt.Errorf("the stored disputed head is damaged: %w", err))
	}
	return l.checkHolds(head, "presented earlier")
}

// Present compares a head that someone holds with the log's history. If the log signed it and
// has lost it, the log halts, and stays halted across restarts.
func (l *Log) Present(ctx context.Context, head proof.SignedHead) error {
	if _, err := l.cfg.Identity.VerifyHead(head); err != nil {
		return refusal.Errorf(refusal.BadSignature, "%v", err)
	}
	var held bool
	if err := l.read(func(s *state) error { held = s.holds(head); return nil }); err != nil || held {
		return err
	}
	// A head is stored before it is shown, so the sequencer, once caught up, must know it.
	return l.do(ctx, l.urgent, func(ctx context.Context, _ *txn) error {
		err := l.checkHolds(head, "just presented")
		if err != nil {
			if err := l.cfg.Store.Put(ctx, disputeKey, head.Bytes()); err != nil {
				l.cfg.Logger.Error("the disputed head could not be stored; do not restart the log", "head", fmt.Sprintf("%x", head.Bytes()), "cause", err)
			}
		}
		return err
	})
}
