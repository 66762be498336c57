// Package cli is the ctstaple command. Each subcommand has a file.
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

// An app is one run of the command: its streams and the flags that all subcommands share.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer

	logFiles     []string
	json         bool
	passwordFile string
}

// Main runs the command line of this process and returns its exit status.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	return Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
}

// Run runs one command and returns its exit status.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{stdin: stdin, stdout: stdout, stderr: stderr}
	root := a.rootCommand()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	return a.exit(root.ExecuteContext(ctx))
}

func (a *app) rootCommand() *cobra.Command {
	root := group("ctstaple", "Prove in the TLS handshake that a certificate is logged and not revoked", "  ctstaple demo")
	root.Long = root.Short + `.

Exit status: 0 for yes; 1 for a verified or policy no (not current, refused, no
such name, an alert); 2 if the command could not tell (usage, file, network).`
	root.SilenceErrors, root.SilenceUsage = true, true
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = info.Main.Version
	}
	root.SetFlagErrorFunc(usageError)
	flags := root.PersistentFlags()
	flags.StringArrayVar(&a.logFiles, "log", nil, "a log's log.json `file`; repeatable (default $CTSTAPLE_LOG)")
	flags.BoolVar(&a.json, "json", false, "print JSON, one object a line")
	flags.StringVar(&a.passwordFile, "password-file", "", "`file` with the password of an encrypted key or PKCS#12 file (default $CTSTAPLE_PASSWORD, or ask)")

	log := group("log", "Create, run and check a log", `  ctstaple log init --dir mylog --url https://log.example.com --roots roots.pem
  ctstaple log serve --dir mylog --listen 127.0.0.1:8080`)
	log.AddCommand(a.initCommand())
	log.AddCommand(a.serveCommand())
	log.AddCommand(a.verifyCommand())
	log.AddCommand(a.moveCommand())
	log.AddCommand(a.recoverCommand())

	root.AddCommand(a.demoCommand())
	root.AddCommand(log)
	root.AddCommand(a.submitCommand())
	root.AddCommand(a.revokeCommand())
	root.AddCommand(a.statusCommand())
	root.AddCommand(a.lookupCommand())
	root.AddCommand(a.stapleCommand())
	root.AddCommand(a.checkCommand())
	root.AddCommand(a.inspectCommand())
	root.AddCommand(a.monitorCommand())
	root.AddCommand(a.evidenceCommand())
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

func require(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		if err := cmd.MarkFlagRequired(name); err != nil {
			panic(err) // the flag is not defined
		}
	}
}
