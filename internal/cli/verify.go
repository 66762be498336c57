package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

type verifyResult struct {
	Consistent bool      `json:"consistent"`
	Damage     string    `json:"damage,omitempty"`
	Entries    uint64    `json:"entries"`
	Head       time.Time `json:"head_time,omitzero"`
	OnRecord   bool      `json:"last_head_checked"`
}

func (r verifyResult) text() string {
	if r.Head.IsZero() {
		return "consistent: the log has signed nothing yet"
	}
	record := "none, so a restore from an old backup would not show"
	if r.OnRecord {
		record = "part of this history"
	}
	return "consistent\n" + field("entries", fmt.Sprint(r.Entries)) + field("head", stamp(r.Head)) + field("on record", record)
}

func (a *app) verifyCommand() *cobra.Command {
	var cfg node.Config
	cmd := &cobra.Command{
		Use:   "verify --dir D",
		Short: "Check everything that a log has stored",
		Long: `Check every stored entry, chain, authority, search root and accumulator step, the
stored head and the record of the last head. It needs log.json but no key.

Stop a log that uses the embedded store first; one on PostgreSQL may keep running.
Exit status: 0 consistent, 1 damaged, 2 could not tell.`,
		Example: "  ctstaple log verify --dir mylog",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			r, err := a.verifyLog(cmd.Context(), cfg)
			if err == nil {
				return a.print(r)
			} else if !errors.Is(err, replay.ErrDamaged) && !errors.Is(err, store.ErrBroken) {
				return err
			}
			if a.json {
				return cmp.Or(a.print(verifyResult{Damage: err.Error()}), errNo)
			}
			return no(err)
		},
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&cfg.Dir), "dir", "", "the log's `folder`")
	flags.StringVar(&cfg.Store, "store", "", "postgres:// `URL` of the database (default: embedded, in D/data)")
	flags.StringVar(&cfg.AnchorFile, "last-head", "", "`file` that records the last head (default D/last-head)")
	require(cmd, "dir")
	return cmd
}

func (a *app) verifyLog(ctx context.Context, cfg node.Config) (r verifyResult, err error) {
	identity, err := cfg.Dir.Identity()
	if err != nil {
		return r, err
	}
	heads, err := recordedHeads(cfg, identity)
	if err != nil {
		return r, err
	}
	// Opening the embedded store would create it.
	if _, err := os.Stat(cfg.Dir.DataDir()); cfg.Store == "" && err != nil {
		return r, fmt.Errorf("there is no embedded store to check (for PostgreSQL, pass --store): %w", err)
	}
	logger := a.logger()
	s, err := node.OpenStore(ctx, cfg.Dir, cfg.Store, logger)
	if err != nil {
		return r, err
	}
	defer s.Close()
	head, err := replay.VerifyStore(ctx, identity, s, replay.StoreOptions{Heads: heads, Progress: replay.LogProgress(logger, time.Now)})
	if head != nil {
		r.Entries, r.Head = head.Size, head.Time
	}
	r.Consistent, r.OnRecord = err == nil, len(heads) > 0
	return r, err
}

func recordedHeads(cfg node.Config, identity *proof.Log) ([]proof.SignedHead, error) {
	if _, err := os.Stat(cfg.AnchorFile); cfg.AnchorFile != "" && err != nil {
		return nil, err
	}
	heads, err := logdir.NewAnchor(cmp.Or(cfg.AnchorFile, cfg.Dir.AnchorFile()), identity).Load()
	if _, unreadable := errors.AsType[*fs.PathError](err); err != nil && !unreadable {
		return nil, fmt.Errorf("%w: %w", replay.ErrDamaged, err)
	}
	return heads, err
}
