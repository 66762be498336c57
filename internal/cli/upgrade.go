package cli

import (
	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
)

type upgradeCommand struct {
	out *output
	dir logdir.Dir
}

func newUpgradeCommand(out *output) *cobra.Command {
	c := &upgradeCommand{out: out}
	cmd := &cobra.Command{
		Use:   "upgrade --dir D",
		Short: "Let a log from the first release apply every kind of CRL",
		Long: `Let a log from the first release apply every kind of CRL.

That adds lists signed with SHA-1, lists from a CA's later key, and lists that spell
the CA's name differently. Upgrade the log's monitors first: one from the first
release reports such a revocation as having no authority.

The command adds a field to D/log.json. Copies of that file stay good. A running log
notices within seconds. Run it on the folder of each replica.`,
		Example: "  ctstaple log upgrade --dir mylog",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
	cmd.Flags().StringVar((*string)(&c.dir), "dir", "", "the log's `folder`")
	require(cmd, "dir")
	return cmd
}

func (c *upgradeCommand) run(*cobra.Command, []string) error {
	changed, err := c.dir.Upgrade()
	if err != nil {
		return err
	}
	return c.out.print(upgradeResult{Changed: changed})
}

type upgradeResult struct {
	Changed bool `json:"changed"`
}

func (r upgradeResult) text() string {
	if !r.Changed {
		return "the log is upgraded already"
	}
	return "upgraded the log; served by this release, it now applies the CRLs that it has kept waiting"
}
