package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
)

type initCommand struct {
	in  *input
	out *output

	dir, url, roots string
	validFor        time.Duration
}

func newInitCommand(in *input, out *output) *cobra.Command {
	c := &initCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:     "init --dir D --url URL --roots FILE",
		Short:   "Create a log's keys and its log.json",
		Example: "  ctstaple log init --dir mylog --url https://log.example.com --roots roots.pem",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
	cmd.Flags().StringVar(&c.dir, "dir", "", "the log's `folder`")
	cmd.Flags().StringVar(&c.url, "url", "", "the `URL` at which others will reach the log")
	cmd.Flags().StringVar(&c.roots, "roots", "", "`file` of the root certificates to accept")
	cmd.Flags().DurationVar(&c.validFor, "valid-for", logdir.DefaultValidFor,
		"how long a head is valid: the longest that a revoked certificate lives, and that the log may be down")
	require(cmd, "dir", "url", "roots")
	return cmd
}

func (c *initCommand) run(*cobra.Command, []string) error {
	roots, err := c.in.readRoots(c.roots)
	if err != nil {
		return err
	}
	dir := logdir.Dir(c.dir)
	log, err := dir.Init(c.url, roots, c.validFor)
	if err != nil {
		return err
	}
	return c.out.print(initResult{File: dir.LogFile(), logResult: newLogResult(log), Roots: len(roots)})
}

type initResult struct {
	File string `json:"file"`
	logResult
	Roots int `json:"roots"`
}

func (r initResult) text() string {
	return "created a log; give " + r.File + " to servers and clients, and keep the .key files secret\n" +
		r.fields() + field("roots", fmt.Sprint(r.Roots))
}
