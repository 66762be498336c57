package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/cli/demo"
)

type demoCommand struct{ out *output }

func newDemoCommand(out *output) *cobra.Command {
	c := &demoCommand{out: out}
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch a client accept a good certificate and refuse bad ones",
		Long: `Run a CA, a log, cosigners, HTTPS servers and enforcing clients, on loopback and in a
temporary folder, and print what happens. It takes a few seconds.`,
		Example: "  ctstaple demo",
		Args:    cobra.NoArgs,
		RunE:    c.run,
	}
}

func (c *demoCommand) run(cmd *cobra.Command, _ []string) error {
	var printErr error
	err := demo.Run(cmd.Context(), func(step demo.Step) {
		printErr = errors.Join(printErr, c.out.print(stepResult(step)))
	})
	if errors.Is(err, demo.ErrUnexpected) {
		return no(err)
	}
	return errors.Join(err, printErr)
}

type stepResult demo.Step

func (r stepResult) text() string { return fmt.Sprintf("%s\n  %s: %s", r.Title, r.Outcome, r.Detail) }
