package cli

import (
	"crypto/x509"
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
	for _, root := range roots {
		if !canIssue(root) {
			c.out.warn(fmt.Errorf("%q is not a CA, so the log will admit no certificate under it", root.Subject))
		}
	}

	dir := logdir.Dir(c.dir)
	log, err := dir.Init(c.url, roots, c.validFor)
	if err != nil {
		return err
	}
	return c.out.print(initResult{File: dir.LogFile(), logResult: newLogResult(log), Roots: len(roots)})
}

// canIssue follows crypto/x509, which takes a version 1 root for a CA.
func canIssue(root *x509.Certificate) bool {
	return (root.IsCA || root.Version < 3) && (root.KeyUsage == 0 || root.KeyUsage&x509.KeyUsageCertSign != 0)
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
