package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
)

const ledgerUsage = "`folder` for what the cosigner stands behind; never copy or restore it (default D.ledger, beside D)"

type cosignerInitCommand struct {
	in  *input
	out *output

	dir, roots string
	setup      cosigner.Setup
}

func newCosignerInitCommand(in *input, out *output) *cobra.Command {
	c := &cosignerInitCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:   "init --dir D --url URL --log FILE",
		Short: "Create a cosigner's key, its cosigner.json and its ledger",
		Long: `Create a cosigner for one log: the secret D/cosigner.key, the public D/cosigner.json,
and an empty ledger beside D, in which it will record what it stands behind.`,
		Example: "  ctstaple cosigner init --dir alpha --url https://alpha.example.com --log log.json",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&c.dir, "dir", "", "the cosigner's `folder`")
	flags.StringVar(&c.setup.URL, "url", "", "the `URL` at which servers will reach the cosigner")
	flags.StringVar(&c.setup.Name, "name", "", "what to call it in a status or an error (default: its host)")
	flags.StringVar(&c.roots, "roots", "", "`file` of the only roots to sign under (default: take the log's word for them)")
	flags.StringVar(&c.setup.Ledger, "ledger", "", ledgerUsage)
	require(cmd, "dir", "url")
	return cmd
}

func (c *cosignerInitCommand) run(cmd *cobra.Command, _ []string) error {
	logs, err := c.in.logs()
	if err != nil {
		return err
	}
	if len(logs) > 1 {
		return usageError(cmd, fmt.Errorf("a cosigner follows one log, and %d are named", len(logs)))
	}
	c.setup.Log = logs[0]
	if c.roots != "" {
		c.setup.Roots, err = c.in.readRoots(c.roots)
		if err != nil {
			return err
		}
	}

	dir := cosigner.Dir(c.dir)
	c.setup.Ledger, err = dir.LedgerDir(c.setup.Ledger)
	if err != nil {
		return err
	}
	identity, err := dir.Init(cmd.Context(), c.setup)
	if err != nil {
		return err
	}
	return c.out.print(cosignerInitResult{File: dir.IdentityFile(), Name: identity.Name(), URL: identity.URL(), Log: logs[0].URL(), Ledger: c.setup.Ledger})
}

type cosignerInitResult struct {
	File   string `json:"file"`
	Name   string `json:"name"`
	URL    string `json:"url"`
	Log    string `json:"log"`
	Ledger string `json:"ledger"`
}

func (r cosignerInitResult) text() string {
	return "created a cosigner; give " + r.File + " to whoever makes the committee, and keep cosigner.key secret\n" +
		field("name", r.Name) + field("url", r.URL) + field("log", r.Log) + field("ledger", r.Ledger)
}
