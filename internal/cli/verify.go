package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/store"
)

type verifyCommand struct {
	out *output

	log        storedLog
	cacheDir   string
	cacheBytes int64
}

func newVerifyCommand(out *output) *cobra.Command {
	c := &verifyCommand{out: out}
	cmd := &cobra.Command{
		Use:   "verify --dir D",
		Short: "Check everything that a log has stored",
		Long: `Check every stored entry, chain, authority, search root and accumulator step, the
stored head and the record of the last head. It needs log.json but no key, and writes
nothing to the log. Its working state, about 400 bytes an entry, goes to a temporary folder.

Stop a log that uses the embedded store first; one on PostgreSQL may keep running.
Exit status: 0 consistent, 1 damaged, 2 could not tell.`,
		Example: "  ctstaple log verify --dir mylog",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
	c.log.addFlags(cmd, "the database")
	cmd.Flags().StringVar(&c.cacheDir, "cache-dir", "", "`folder` in which to make the temporary one (default: the system's, unless that is in memory)")
	addCacheSize(cmd, &c.cacheBytes)
	return cmd
}

func (c *verifyCommand) run(cmd *cobra.Command, _ []string) error {
	r, err := c.verify(cmd.Context())
	switch {
	case err == nil:
		return c.out.print(r)
	case !errors.Is(err, replay.ErrDamaged) && !errors.Is(err, store.ErrBroken):
		return err
	case c.out.json:
		return c.out.answer(verifyResult{Damage: err.Error()}, false)
	}
	return no(err)
}

func (c *verifyCommand) verify(ctx context.Context) (verifyResult, error) {
	identity, heads, err := c.log.load()
	if err != nil {
		return verifyResult{}, err
	}

	logger := c.out.logger()
	s, err := c.log.location(identity).OpenReadOnly(ctx, logger)
	if err != nil {
		return verifyResult{}, err
	}
	defer s.Close()

	cacheDir, err := c.makeCacheDir(logger)
	if err != nil {
		return verifyResult{}, err
	}
	defer os.RemoveAll(cacheDir)

	head, err := replay.VerifyStore(ctx, identity, s, replay.StoreOptions{
		Heads: heads, Progress: replay.LogProgress(logger, time.Now),
		CacheDir: cacheDir, CacheBytes: c.cacheBytes,
	})
	if err != nil {
		return verifyResult{}, err
	}
	r := verifyResult{Consistent: true, OnRecord: len(heads) > 0}
	if head != nil {
		r.Entries = head.Size
		r.Head = head.Time
	}
	return r, nil
}

// makeCacheDir returns a new folder on a disk. If the system has none to write to, it returns "",
// and the working state stays in memory.
func (c *verifyCommand) makeCacheDir(logger *slog.Logger) (string, error) {
	const pattern = "ctstaple-verify-"
	if c.cacheDir != "" {
		dir, err := os.MkdirTemp(c.cacheDir, pattern)
		if err != nil {
			return "", fmt.Errorf("--cache-dir: %w", err)
		}
		return dir, nil
	}

	userCache, _ := os.UserCacheDir()
	for _, parent := range []string{os.TempDir(), "/var/tmp", userCache} {
		if parent == "" || isInMemory(parent) {
			continue
		}
		if dir, err := makeWritableDir(parent, pattern); err == nil {
			return dir, nil
		}
	}
	logger.Warn("no temporary folder is on a disk with room, so memory will grow with the log; name one with --cache-dir")
	return "", nil
}

// makeWritableDir fails on a full disk, which is just when an operator wants to check a log.
func makeWritableDir(parent, pattern string) (string, error) {
	dir, err := os.MkdirTemp(parent, pattern)
	if err != nil {
		return "", err
	}
	probe := filepath.Join(dir, "probe")
	if err := os.WriteFile(probe, make([]byte, 1<<20), 0o600); err != nil {
		return "", errors.Join(err, os.RemoveAll(dir))
	}
	return dir, os.Remove(probe)
}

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
