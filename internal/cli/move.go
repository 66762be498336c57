package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/node"
)

type moveCommand struct {
	out *output

	log storedLog
	to  string
}

func newMoveCommand(out *output) *cobra.Command {
	c := &moveCommand{out: out}
	cmd := &cobra.Command{
		Use:   "move --dir D --to URL",
		Short: "Move a stopped log to PostgreSQL",
		Long: `Check a stopped log's entries against its head, copy them to a PostgreSQL database,
and mark the old store so that no log runs on it again. If the command is cut
short, run it again. It needs log.json but no key.`,
		Example: "  ctstaple log move --dir mylog --to postgres://ctstaple@db.example.com/ctstaple",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
	c.log.addFlags(cmd, "the log's present database")
	cmd.Flags().StringVar(&c.to, "to", "", "postgres:// `URL` of the new database")
	require(cmd, "to")
	return cmd
}

func (c *moveCommand) run(cmd *cobra.Command, _ []string) error {
	if c.to == "" {
		return usageError(cmd, errors.New("--to is empty"))
	}
	ctx := cmd.Context()
	job, err := c.log.newJob(c.out)
	if err != nil {
		return err
	}

	from := c.log.location(job.Identity)
	if from.URL == "" && !isFolder(from.Folder) { // opening it would create it
		return fmt.Errorf("there is no embedded store in %s", from.Folder)
	}
	job.From, err = from.Open(ctx, job.Logger)
	if err != nil {
		return err
	}
	defer job.From.Close()
	job.To, err = node.Location{URL: c.to, Log: job.Identity}.Open(ctx, job.Logger)
	if err != nil {
		return err
	}
	defer job.To.Close()

	result, err := job.Move(ctx)
	return printTransfer(c.out, result, err)
}
