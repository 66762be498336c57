package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/store/transfer"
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
read, so the copy may be damaged elsewhere. It needs log.json but no key.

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
	// Whatever may be a connection string is opened as one. It may hold a password, which an error
	// about a missing folder would quote.
	from := storeLocation{dir: logdir.Dir(c.from)}
	if strings.Contains(c.from, "://") || strings.ContainsAny(c.from, "@=") && !isFolder(c.from) {
		from = storeLocation{url: c.from}
	}
	return c.log.transfer(cmd.Context(), c.out, from, c.log.store, transfer.Job.Recover)
}
