package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
)

type initResult struct {
	File     string `json:"file"`
	ID       string `json:"id"`
	URL      string `json:"url"`
	ValidFor string `json:"valid_for"`
	Roots    int    `json:"roots"`
}

func (r initResult) text() string {
	return "created a log; give " + r.File + " to servers and clients, and keep the .key files secret\n" +
		field("id", r.ID) + field("url", r.URL) + field("valid for", r.ValidFor) + field("roots", fmt.Sprint(r.Roots))
}

func (a *app) initCommand() *cobra.Command {
	var dir, url, rootsFile string
	var validFor time.Duration
	cmd := &cobra.Command{
		Use:     "init --dir D --url URL --roots FILE",
		Short:   "Create a log's keys and its log.json",
		Example: "  ctstaple log init --dir mylog --url https://log.example.com --roots roots.pem",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			roots, err := a.readRoots(rootsFile)
			if err != nil {
				return err
			}
			log, err := logdir.Dir(dir).Init(url, roots, validFor)
			if err != nil {
				return err
			}
			return a.print(initResult{logdir.Dir(dir).LogFile(), log.ID().String(), log.URL(), log.ValidFor().String(), len(roots)})
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "the log's `folder`")
	cmd.Flags().StringVar(&url, "url", "", "the `URL` at which others will reach the log")
	cmd.Flags().StringVar(&rootsFile, "roots", "", "`file` of the root certificates to accept")
	cmd.Flags().DurationVar(&validFor, "valid-for", logdir.DefaultValidFor,
		"how long a head is valid: the longest that a revoked certificate lives, and that the log may be down")
	require(cmd, "dir", "url", "roots")
	return cmd
}
