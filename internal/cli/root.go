// Package cli is the ctstaple command: flags in, text or JSON out.
//
// Each subcommand is a type in a file of its own, which holds the command's help, its flags, its
// run method and the results that it prints. To add one, write such a file and list it in
// newRootCommand. Commands share only an input, which reads what the user named, and an output,
// which prints results and turns the error that run returns into the exit status.
package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

// Main runs the command line of this process and returns its exit status.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	return Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
}

// Run runs one command and returns its exit status.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	out := &output{stdout: stdout, stderr: stderr}
	in := &input{stdin: stdin, prompt: stderr, warn: out.warn}

	root := newRootCommand(in, out)
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)

	err := root.ExecuteContext(ctx)
	out.printError("", err)
	return exitStatus(err)
}

func newRootCommand(in *input, out *output) *cobra.Command {
	root := group("ctstaple", "Prove in the TLS handshake that a certificate is logged and not revoked", "  ctstaple demo")
	root.Long = root.Short + `.

Exit status: 0 for yes; 1 for a verified or policy no (not current, refused, no
such name, an alert); 2 if the command could not tell (usage, file, network).`
	root.SilenceErrors = true
	root.SilenceUsage = true
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = versionOf(info)
	}
	root.SetFlagErrorFunc(usageError)
	root.PersistentPreRunE = func(*cobra.Command, []string) error { return in.loadLogRoots() }

	flags := root.PersistentFlags()
	flags.StringArrayVar(&in.logFiles, "log", nil, "a log's log.json `file`; repeatable (default $CTSTAPLE_LOG)")
	flags.StringArrayVar(&in.logRootFiles, "log-roots", nil, "`file` of CAs to trust for a log's own HTTPS, besides the system's; repeatable (default $CTSTAPLE_LOG_ROOTS)")
	flags.BoolVar(&out.json, "json", false, "print JSON, one object a line")
	flags.StringVar(&in.passwordFile, "password-file", "", "`file` with the password of an encrypted key or PKCS#12 file (default $CTSTAPLE_PASSWORD, or ask)")

	log := group("log", "Create, run and check a log", `  ctstaple log init --dir mylog --url https://log.example.com --roots roots.pem
  ctstaple log serve --dir mylog --listen 127.0.0.1:8080`)
	log.AddCommand(newInitCommand(in, out))
	log.AddCommand(newServeCommand(in, out))
	log.AddCommand(newUpgradeCommand(out))
	log.AddCommand(newVerifyCommand(out))
	log.AddCommand(newBackupCommand(out))
	log.AddCommand(newMoveCommand(out))
	log.AddCommand(newRecoverCommand(out))

	cosigner := group("cosigner", "Create and run a member of a committee", `  ctstaple cosigner init --dir alpha --url https://alpha.example.com --log log.json
  ctstaple cosigner serve --dir alpha --listen 127.0.0.1:8081`)
	cosigner.AddCommand(newCosignerInitCommand(in, out))
	cosigner.AddCommand(newCosignerServeCommand(in, out))

	root.AddCommand(newDemoCommand(out))
	root.AddCommand(log)
	root.AddCommand(cosigner)
	root.AddCommand(newCommitteeCommand(out))
	root.AddCommand(newSubmitCommand(in, out))
	root.AddCommand(newRevokeCommand(in, out))
	root.AddCommand(newStatusCommand(in, out))
	root.AddCommand(newLookupCommand(in, out))
	root.AddCommand(newStapleCommand(in, out))
	root.AddCommand(newCheckCommand(in, out))
	root.AddCommand(newInspectCommand(in, out))
	root.AddCommand(newMonitorCommand(in, out))
	root.AddCommand(newEvidenceCommand(in, out))
	return root
}

// group returns a command that only holds others. Left to itself, cobra would answer a mistyped
// subcommand with help and exit status 0, which means yes.
func group(name, short, example string) *cobra.Command {
	return &cobra.Command{
		Use: name, Short: short, Example: example, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], similar[0])
			}
			return usageError(cmd, fmt.Errorf("unknown command %q", args[0]))
		},
	}
}

// usageError adds to err a pointer to the command's help.
func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w; see %q", err, cmd.CommandPath()+" --help")
}

// oneArg requires exactly one argument, and names it if it is missing.
func oneArg(what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return usageError(cmd, fmt.Errorf("expected one argument, %s, but got %d", what, len(args)))
		}
		return nil
	}
}

// require marks flags as required.
func require(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		if err := cmd.MarkFlagRequired(name); err != nil {
			panic(err) // the flag is not defined
		}
	}
}
