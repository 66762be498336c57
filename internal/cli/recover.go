package cli

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/proof"
)

type recoverCommand struct {
	out *output

	log  storedLog
	from string
}

func newRecoverCommand(out *output) *cobra.Command {
	c := &recoverCommand{out: out}
	cmd := &cobra.Command{
		Use:   "recover --dir D --from COPY",
		Short: "Give a restored log the entries it lacks, from a surviving copy",
		Long: `Add to a stopped log the entries that it lacks, from a copy that has them: a folder
with a "data" folder inside, or a PostgreSQL database. Only the missing entries are
read, so the copy may be damaged elsewhere, and on a read-only disk.
It needs log.json but no key.

Exit status: 0 the log holds every head it is known to have signed; 1 it still
lacks some, and will not sign; 2 could not tell.`,
		Example: "  ctstaple log recover --dir mylog --from /mnt/old-disk/mylog",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
	c.log.addFlags(cmd, "the log's present database")
	cmd.Flags().StringVar(&c.from, "from", "", "the surviving `copy`: a folder or a postgres:// URL")
	require(cmd, "from")
	return cmd
}

func (c *recoverCommand) run(cmd *cobra.Command, _ []string) error {
	ctx := cmd.Context()
	job, err := c.log.newJob(c.out)
	if err != nil {
		return err
	}
	from, to := c.source(job.Identity), c.log.location(job.Identity)
	if from.URL == "" && to.URL == "" && logdir.SameFolder(from.Folder, to.Folder) {
		return errors.New("--from names the log's own data; name another copy")
	}

	job.From, err = from.OpenCopy(ctx, job.Logger)
	if err != nil {
		return err
	}
	defer job.From.Close()
	job.To, err = to.Open(ctx, job.Logger)
	if err != nil {
		return err
	}
	defer job.To.Close()

	result, err := job.Recover(ctx)
	return printTransfer(c.out, result, err)
}

func (c *recoverCommand) source(identity *proof.Log) node.Location {
	// Whatever may be a connection string is opened as one. It may hold a password, which an error
	// about a missing folder would quote.
	if strings.Contains(c.from, "://") || strings.ContainsAny(c.from, "@=") && !isFolder(c.from) {
		return node.Location{URL: c.from, Log: identity}
	}
	return node.Location{Folder: logdir.Layout{DataDir: c.from}.StoreFolder()}
}
