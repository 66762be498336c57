package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/store/transfer"
)

type backupCommand struct {
	out *output

	log    storedLog
	folder logdir.Dir
}

func newBackupCommand(out *output) *cobra.Command {
	c := &backupCommand{out: out}
	cmd := &cobra.Command{
		Use:   "backup --dir D --out B",
		Short: "Copy a running or a stopped log's data",
		Long: `Copy a log's data to B/data, checking each entry against a signed head. The log may
be running; then run this as its user, or as root. It also copies log.json, so that
"log verify --dir B" can check the backup. No key and no last-head is copied.

B/data appears only when the copy is finished, and is never overwritten.
Exit status: 0 done; 1 the data lacks entries that the log has signed; 2 no backup.`,
		Example: "  ctstaple log backup --dir mylog --out /backups/2031-01-31",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
	c.log.addFlags(cmd, "the log's database")
	cmd.Flags().StringVar((*string)(&c.folder), "out", "", "`folder` for the backup")
	require(cmd, "out")
	return cmd
}

func (c *backupCommand) run(cmd *cobra.Command, _ []string) error {
	if c.folder == "" {
		return usageError(cmd, errors.New("--out is empty"))
	}
	if _, err := os.Lstat(c.folder.DataDir()); err == nil {
		return fmt.Errorf("%s already exists, and a backup is never overwritten; use a new folder", c.folder.DataDir())
	}
	job, err := c.log.newJob(c.out)
	if err != nil {
		return err
	}
	if other, err := c.folder.Identity(); err == nil && other.ID() != job.Identity.ID() {
		return fmt.Errorf("%s is another log's; use a new folder", c.folder.LogFile())
	}
	job.From, err = c.log.location(job.Identity).OpenCopy(cmd.Context(), job.Logger)
	if err != nil {
		return err
	}
	defer job.From.Close()

	if err := os.MkdirAll(string(c.folder), 0o755); err != nil {
		return err
	}
	partial, err := os.MkdirTemp(string(c.folder), "partial-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(partial)
	data := filepath.Join(partial, "data")

	result, copyErr := copyInto(cmd.Context(), job, data)
	// A copy that cannot be written calls itself broken, which would be taken to mean the log.
	if failed, ok := errors.AsType[*fs.PathError](copyErr); ok && strings.HasPrefix(failed.Path, filepath.Clean(partial)) {
		return fmt.Errorf("writing the backup to %s: %w", c.folder, failed.Err)
	}
	if copyErr != nil && !errors.Is(copyErr, transfer.ErrIncomplete) {
		return copyErr
	}
	if err := c.finish(data); err != nil {
		return err
	}
	return printTransfer(c.out, result, copyErr)
}

func copyInto(ctx context.Context, job transfer.Job, folder string) (result transfer.Result, err error) {
	job.To, err = node.Location{Folder: folder}.Open(ctx, job.Logger)
	if err != nil {
		return result, err
	}
	result, err = job.Backup(ctx)
	if closeErr := job.To.Close(); closeErr != nil {
		return result, closeErr
	}
	return result, err
}

// finish puts the copy in its place. Writing log.json last makes the folder's new entries durable.
func (c *backupCommand) finish(data string) error {
	description, err := os.ReadFile(c.log.layout.Dir.LogFile())
	if err != nil {
		return err
	}
	if err := os.Rename(data, c.folder.DataDir()); err != nil {
		return err
	}
	if present, err := os.ReadFile(c.folder.LogFile()); err == nil {
		description = present // not ours to lose
	}
	return fileio.Replace(c.folder.LogFile(), description, 0o644)
}
