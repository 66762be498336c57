package node

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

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
	if cfg.Store == "" && logdir.HoldsStore(cfg.Dir.DataDir()) && !logdir.SameFolder(cfg.Dir.DataDir(), layout.StoreFolder()) {
		if !logdir.HoldsStore(layout.StoreFolder()) {
			return fmt.Errorf("the log's entries are in %s, and there are none in %s; move them there, or leave out --data-dir", cfg.Dir.DataDir(), layout.StoreFolder())
		}
		cfg.Logger.Warn("there is a second store, on which a start without --data-dir would fork the log; remove it", "folder", cfg.Dir.DataDir())
	}
	return os.MkdirAll(cfg.DataDir, 0o755)
}

// checkAnchor notices that the guard against old data is gone. A log on the embedded store has
// always had an anchor, but a log from the first release was allowed to lose it, and a new
// replica has none yet.
func checkAnchor(ctx context.Context, cfg Config, anchor *logdir.Anchor, s store.Store) error {
	formerHeads, err := anchor.Load()
	if err != nil || anchor.Exists() {
		return err
	}
	encoded, err := s.Head(ctx)
	if err != nil {
		return fmt.Errorf("storage: %w", err)
	}
	if encoded == nil && mayHaveRunBefore(cfg) {
		cfg.Logger.Warn("there are no entries, so the log starts empty; if it has run before, stop it now and check --data-dir and --store")
	}
	head, err := proof.ParseSignedHead(encoded)
	if hasEntries := err == nil && head.Size > 0; !hasEntries {
		return nil // whatever else may be wrong with the head, the log itself will say
	}

	// The former anchor stays behind for good, so it vouches for nothing that was logged after it.
	if slices.ContainsFunc(formerHeads, func(former proof.SignedHead) bool { return former.Size >= head.Size }) {
		cfg.Logger.Warn("going by the record of the last head in the log's own folder; unless this is its first start with --data-dir, "+
			"stop it now and see docs/operations.md", "missing", anchor.Path())
		return nil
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

// mayHaveRunBefore guesses whether a log with neither entries nor an anchor has lost both, or has been
// pointed elsewhere. A first start looks the same, but comes soon after the log was made. A folder
// of keys that is mounted may look new at every start.
func mayHaveRunBefore(cfg Config) bool {
	info, err := os.Stat(cfg.Dir.LogFile())
	return err != nil || time.Since(info.ModTime()) > time.Hour || cfg.DataDir != "" && cfg.Store == ""
}
