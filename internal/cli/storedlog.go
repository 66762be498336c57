package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/store/transfer"
	"github.com/ctstaple/ctstaple/proof"
)

// A storedLog is the flags of the commands that work on a log's data without running the log.
type storedLog struct {
	layout logdir.Layout
	url    string
}

// addFlags adds the flags to cmd. database is what the help calls the value of --store.
func (l *storedLog) addFlags(cmd *cobra.Command, database string) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&l.layout.Dir), "dir", "", "the log's `folder`")
	flags.StringVar(&l.layout.DataDir, "data-dir", "", dataDirUsage)
	flags.StringVar(&l.url, "store", "", "postgres:// `URL` of "+database+" (default: embedded, in D/data)")
	flags.StringVar(&l.layout.LastHead, "last-head", "", "`file` that records the last head (default D/last-head)")
	require(cmd, "dir")
}

const dataDirUsage = "`folder` that holds data and last-head in D's place, so that D may be read-only"

func (l *storedLog) location(identity *proof.Log) node.Location {
	return node.Location{Folder: l.layout.StoreFolder(), URL: l.url, Log: identity}
}

// load returns the log's identity, and the heads that it is on record as having signed.
func (l *storedLog) load() (*proof.Log, []proof.SignedHead, error) {
	identity, err := l.layout.Dir.Identity()
	if err != nil {
		return nil, nil, err
	}

	// The default file may be absent, but a mistyped --last-head must not pass for "no record".
	if _, err := os.Stat(l.layout.LastHead); l.layout.LastHead != "" && err != nil {
		return nil, nil, err
	}
	heads, err := l.layout.Anchor(identity).Load()
	if _, unreadable := errors.AsType[*fs.PathError](err); err != nil && !unreadable {
		return nil, nil, fmt.Errorf("%w: %w", replay.ErrDamaged, err)
	}
	return identity, heads, err
}

// newJob returns a job that lacks only its stores.
func (l *storedLog) newJob(out *output) (transfer.Job, error) {
	identity, heads, err := l.load()
	return transfer.Job{Identity: identity, Signed: heads, Logger: out.logger()}, err
}

// printTransfer prints the outcome of a job, and returns that of the command.
func printTransfer(out *output, result transfer.Result, err error) error {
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
