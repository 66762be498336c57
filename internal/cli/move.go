package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/store/transfer"
)

type transferResult struct {
	transfer.Result
	Complete bool `json:"complete"`
}

func (r transferResult) text() string {
	return fmt.Sprintf("copied %d entries; the store now holds %d", r.Copied, r.Size)
}

func transferFlags(cmd *cobra.Command, cfg *node.Config) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&cfg.Dir), "dir", "", "the log's `folder`")
	flags.StringVar(&cfg.Store, "store", "", "postgres:// `URL` of the log's present database (default: embedded, in D/data)")
	flags.StringVar(&cfg.AnchorFile, "last-head", "", "`file` that records the last head (default D/last-head)")
	require(cmd, "dir")
}

func (a *app) moveCommand() *cobra.Command {
	var cfg node.Config
	var to string
	cmd := &cobra.Command{
		Use:   "move --dir D --to URL",
		Short: "Move a stopped log to PostgreSQL",
		Long: `Check a stopped log's entries against its head, copy them to a PostgreSQL database,
and mark the old store so that no log runs on it again. If the command is cut
short, run it again. It needs log.json but no key.`,
		Example: "  ctstaple log move --dir mylog --to postgres://ctstaple@db.example.com/ctstaple",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if to == "" {
				return usageError(cmd, errors.New("--to is empty"))
			}
			return a.transfer(cmd.Context(), cfg, cfg, node.Config{Store: to}, transfer.Job.Move)
		},
	}
	transferFlags(cmd, &cfg)
	cmd.Flags().StringVar(&to, "to", "", "postgres:// `URL` of the new database")
	require(cmd, "to")
	return cmd
}

func (a *app) recoverCommand() *cobra.Command {
	var cfg node.Config
	var from string
	cmd := &cobra.Command{
		Use:   "recover --dir D --from COPY",
		Short: "Give a restored log the entries it lacks, from a surviving copy",
		Long: `Add to a stopped log the entries that it lacks, from a copy that has them: a folder
with a "data" folder inside, or a PostgreSQL database. Only the missing entries are
read, so the copy may be damaged elsewhere. It needs log.json but no key.

Exit status: 0 the log holds every head it is known to have signed; 1 it still
lacks some, and will not sign; 2 could not tell.`,
		Example: "  ctstaple log recover --dir mylog --from /mnt/old-disk/mylog",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			source := node.Config{Dir: logdir.Dir(from)}
			if strings.ContainsAny(from, "@=") && !isFolder(from) || strings.Contains(from, "://") {
				source = node.Config{Store: from} // whose errors quote no password
			}
			return a.transfer(cmd.Context(), cfg, source, cfg, transfer.Job.Recover)
		},
	}
	transferFlags(cmd, &cfg)
	cmd.Flags().StringVar(&from, "from", "", "the surviving `copy`: a folder or a postgres:// URL")
	require(cmd, "from")
	return cmd
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func (a *app) transfer(ctx context.Context, log, from, to node.Config, run func(transfer.Job, context.Context) (transfer.Result, error)) (err error) {
	var job transfer.Job
	if job.Identity, err = log.Dir.Identity(); err != nil {
		return err
	}
	if job.Signed, err = recordedHeads(log, job.Identity); err != nil {
		return err
	}
	if from.Store == "" && !isFolder(from.Dir.DataDir()) { // opening it would create it
		return fmt.Errorf("there is no embedded store in %s", from.Dir.DataDir())
	}
	if job.From, err = node.OpenStore(ctx, from.Dir, from.Store, a.logger()); err != nil {
		return err
	}
	defer job.From.Close()
	if job.To, err = node.OpenStore(ctx, to.Dir, to.Store, a.logger()); err != nil {
		return err
	}
	defer job.To.Close()

	result, err := run(job, ctx)
	if errors.Is(err, transfer.ErrIncomplete) {
		return cmp.Or(a.print(transferResult{Result: result}), no(err))
	} else if err != nil {
		return err
	}
	return a.print(transferResult{result, true})
}
