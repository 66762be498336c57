package cli

import (
	"errors"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func parseExample(args []string) error {
	cmd, args, err := newRootCommand(new(input), new(output)).Find(args)
	if err != nil {
		return err
	}
	if err := cmd.ParseFlags(args); err != nil {
		return err
	}
	return errors.Join(cmd.ValidateArgs(cmd.Flags().Args()), cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
}

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()+" ") && !strings.HasSuffix(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			line, _, _ = strings.Cut(line, ` "`) // a quoted value ends the line
			args := strings.Fields(line)[1:]
			if strings.HasSuffix(line, "--reload") {
				args = append(args, "command")
			}
			if err := parseExample(args); err != nil {
				t.Errorf("%s: %v", line, err)
			}
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(newRootCommand(new(input), new(output)))
}
