package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/cli/demo"
)

type stepResult demo.Step

func (r stepResult) text() string { return fmt.Sprintf("%s\n  %s: %s", r.Title, r.Outcome, r.Detail) }

func (a *app) demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch a client accept a good certificate and refuse bad ones",
		Long: `Run a CA, a log, HTTPS servers and an enforcing client, on loopback and in a
temporary folder, and print what happens. It takes a few seconds.`,
		Example: "  ctstaple demo",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var printing error
			err := demo.Run(cmd.Context(), func(s demo.Step) { printing = errors.Join(printing, a.print(stepResult(s))) })
			if errors.Is(err, demo.ErrUnexpected) {
				return no(err)
			}
			return errors.Join(err, printing)
		},
	}
}
