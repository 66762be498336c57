package ctlog

import (
	"fmt"

	"github.com/ctstaple/ctstaple/proof"
)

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
