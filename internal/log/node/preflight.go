package node

import (
	"context"
	"fmt"
	"os"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// checkSurroundings looks at the start, while somebody is watching, for what would go wrong later.
func checkSurroundings(cfg Config, layout logdir.Layout) error {
	probe, err := os.CreateTemp("", "ctstaple-crl-")
	if err == nil {
		probe.Close()
		err = os.Remove(probe.Name())
	}
	if err != nil {
		cfg.Logger.Warn("CRLs over 1 MiB will be refused; set TMPDIR to a folder that the log may write to", "cause", err)
	}

	if cfg.DataDir == "" {
		return nil
	}
	isNew := cfg.Store == "" && !logdir.HoldsStore(layout.StoreFolder())
	if isNew && logdir.HoldsStore(cfg.Dir.DataDir()) {
		return fmt.Errorf("the log's entries are in %s, and there are none in %s; move them there, or leave out --data-dir", cfg.Dir.DataDir(), layout.StoreFolder())
	}
	if isNew {
		cfg.Logger.Warn("there is no store yet, so the log starts empty; if it has run before, stop it now and check --data-dir", "folder", layout.StoreFolder())
	}
	return os.MkdirAll(cfg.DataDir, 0o755)
}

// checkAnchor notices that the guard against old data is gone. A log on the embedded store has
// always had an anchor, but a log from the first release was allowed to lose it, and a new
// replica has none yet.
func checkAnchor(ctx context.Context, cfg Config, anchor *logdir.Anchor, s store.Store) error {
	heads, err := anchor.Load()
	if err != nil || len(heads) > 0 {
		return err
	}
	encoded, err := s.Head(ctx)
	if err != nil {
		return fmt.Errorf("storage: %w", err)
	}
	head, err := proof.ParseSignedHead(encoded)
	if hasEntries := err == nil && head.Size > 0; !hasEntries {
		return nil // whatever else may be wrong with the head, the log itself will say
	}

	if cfg.Store == "" && cfg.Dir.Upgraded() && !cfg.NewAnchor {
		return fmt.Errorf("the log has %d entries, but the record of its last head, %s, is missing, so a restore from backup would not show "+
			"and could bring revoked certificates back. Check --last-head and mount its disk, or put the latest head there (see docs/operations.md). "+
			"If the data is sure to be the latest, start once with --new-last-head", head.Size, anchor.Path())
	}
	cfg.Logger.Warn("THE RECORD OF THE LAST HEAD IS MISSING, so the log cannot tell whether its data is old; "+
		"unless this is a new replica or the data is sure to be the latest, stop it now and see docs/operations.md", "file", anchor.Path(), "entries", head.Size)
	return nil
}
