package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/transfer"
	"github.com/ctstaple/ctstaple/proof"
)

// A storeLocation is a PostgreSQL database or, if url is empty, the embedded store in a log's folder.
type storeLocation struct {
	dir logdir.Dir
	url string
}

func (l storeLocation) open(ctx context.Context, logger *slog.Logger) (store.Store, error) {
	return node.OpenStore(ctx, l.dir, l.url, logger)
}

// A storedLog is the flags of the commands that work on a log's data without running the log.
type storedLog struct {
	store        storeLocation
	lastHeadFile string
}

// addFlags adds the flags to cmd. database is what the help calls the value of --store.
func (l *storedLog) addFlags(cmd *cobra.Command, database string) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&l.store.dir), "dir", "", "the log's `folder`")
	flags.StringVar(&l.store.url, "store", "", "postgres:// `URL` of "+database+" (default: embedded, in D/data)")
	flags.StringVar(&l.lastHeadFile, "last-head", "", "`file` that records the last head (default D/last-head)")
	require(cmd, "dir")
}

// load returns the log's identity, and the heads that it is on record as having signed.
func (l *storedLog) load() (*proof.Log, []proof.SignedHead, error) {
	identity, err := l.store.dir.Identity()
	if err != nil {
		return nil, nil, err
	}

	// The default file may be absent, but a mistyped --last-head must not pass for "no record".
	if _, err := os.Stat(l.lastHeadFile); l.lastHeadFile != "" && err != nil {
		return nil, nil, err
	}
	heads, err := logdir.NewAnchor(cmp.Or(l.lastHeadFile, l.store.dir.AnchorFile()), identity).Load()
	if _, unreadable := errors.AsType[*fs.PathError](err); err != nil && !unreadable {
		return nil, nil, fmt.Errorf("%w: %w", replay.ErrDamaged, err)
	}
	return identity, heads, err
}

// transfer opens two stores, copies the log's entries between them with run, and prints the result.
func (l *storedLog) transfer(ctx context.Context, out *output, from, to storeLocation, run func(transfer.Job, context.Context) (transfer.Result, error)) error {
	identity, heads, err := l.load()
	if err != nil {
		return err
	}

	if from.url == "" && !isFolder(from.dir.DataDir()) { // opening it would create it
		return fmt.Errorf("there is no embedded store in %s", from.dir.DataDir())
	}
	source, err := from.open(ctx, out.logger())
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := to.open(ctx, out.logger())
	if err != nil {
		return err
	}
	defer target.Close()

	result, err := run(transfer.Job{Identity: identity, Signed: heads, From: source, To: target}, ctx)
	if err != nil && !errors.Is(err, transfer.ErrIncomplete) {
		return err
	}
	if err := out.print(transferResult{Result: result, Complete: err == nil}); err != nil {
		return err
	}
	if err != nil {
		return no(err)
	}
	return nil
}

type transferResult struct {
	transfer.Result
	Complete bool `json:"complete"`
}

func (r transferResult) text() string {
	return fmt.Sprintf("copied %d entries; the store now holds %d", r.Copied, r.Size)
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}
