package cli

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/cli/staplefile"
	"github.com/ctstaple/ctstaple/logclient"
)

const reloadTimeout = time.Minute

type stapleCommand struct {
	in  *input
	out *output

	outFile, reload string
	compact, watch  bool
	refresh         time.Duration
}

func newStapleCommand(in *input, out *output) *cobra.Command {
	c := &stapleCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:   "staple CHAIN --out FILE",
		Short: "Write a chain with its staples, for servers that read files",
		Long: `Log a certificate and write its chain with the X.509 carrier at the end, for nginx,
HAProxy and other servers that read files. FILE is replaced atomically, and holds
no key. A carrier already in CHAIN is replaced.

A staple ages, so run this again well before it expires, or pass --watch. While a
log is down, its last staple in FILE is kept for as long as it is valid.`,
		Example: `  ctstaple staple --log log.json fullchain.pem --out stapled.pem
  ctstaple staple --log log.json fullchain.pem --out stapled.pem --watch --reload "nginx -s reload"`,
		Args: oneArg("the file with the chain"),
		RunE: c.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&c.outFile, "out", "", "the `file` to write")
	flags.BoolVar(&c.compact, "compact", false, "leave out the proof of presence")
	flags.BoolVar(&c.watch, "watch", false, "keep running, read CHAIN again and keep FILE fresh")
	flags.DurationVar(&c.refresh, "refresh", 5*time.Minute, "with --watch, time between refreshes; at most a quarter of the log's validity")
	flags.StringVar(&c.reload, "reload", "", "shell `command` to run after FILE changes")
	require(cmd, "out")
	return cmd
}

func (c *stapleCommand) run(cmd *cobra.Command, args []string) error {
	chainFile := args[0]
	logs, err := c.in.logs()
	if err != nil {
		return err
	}
	if c.refresh <= 0 || c.watch && chainFile == "-" {
		return errors.New("--watch needs a positive --refresh and a CHAIN that can be read again")
	}

	file := &staplefile.File{Path: c.outFile, Compact: c.compact, Now: time.Now}
	for _, log := range logs {
		file.Logs = append(file.Logs, c.in.client(log))
		c.refresh = min(c.refresh, log.ValidFor()/4)
	}

	if c.watch {
		return c.keepFresh(cmd.Context(), chainFile, file)
	}
	return c.update(cmd.Context(), chainFile, file)
}

// keepFresh updates the file until ctx ends. After a failure it tries again sooner, and then backs
// off to the usual interval.
func (c *stapleCommand) keepFresh(ctx context.Context, chainFile string, file *staplefile.File) error {
	// A chain that cannot be read at the start is the user's mistake. Later it may be mid-renewal.
	if _, err := c.in.readChain(chainFile); err != nil {
		return err
	}

	firstRetry := c.refresh / 32
	retry := firstRetry
	for {
		wait := c.refresh
		err := c.update(ctx, chainFile, file)
		if err != nil && ctx.Err() == nil {
			c.out.printError("", err)
			wait = retry
			retry = min(2*retry, c.refresh)
			if e, ok := errors.AsType[*logclient.Error](err); ok {
				wait = max(wait, min(e.RetryAfter, c.refresh))
			}
		} else {
			retry = firstRetry
		}

		select {
		case <-ctx.Done():
			return nil
		case <-time.After(wait + rand.N(wait/8+1)):
		}
	}
}

// update staples the chain once, and runs --reload if the file changed.
func (c *stapleCommand) update(ctx context.Context, chainFile string, file *staplefile.File) error {
	certs, err := c.in.readChain(chainFile)
	if err != nil {
		return err
	}
	update, err := file.Update(ctx, certs)
	if errors.Is(err, staplefile.ErrNotCurrent) {
		err = no(err)
	} else {
		err = noIfRefused(err)
	}
	if !update.Written {
		return err
	}

	printErr := c.out.print(stapledResult{File: c.outFile, Staples: update.Staples, ValidUntil: update.ValidUntil})
	reloadErr := c.runReload(ctx)
	return errors.Join(err, printErr, reloadErr)
}

func (c *stapleCommand) runReload(ctx context.Context) error {
	if c.reload == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, reloadTimeout)
	defer cancel()

	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", c.reload)
	if runtime.GOOS == "windows" {
		cmd = exec.CommandContext(ctx, "cmd", "/C", c.reload)
	}
	cmd.Stdout = c.out.stderr // standard output is for results
	cmd.Stderr = c.out.stderr
	cmd.WaitDelay = time.Second
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("running --reload: %w", err)
	}
	return nil
}

type stapledResult struct {
	File       string    `json:"file"`
	Staples    int       `json:"staples"`
	ValidUntil time.Time `json:"valid_until,omitzero"`
}

func (r stapledResult) text() string {
	if r.Staples == 0 {
		return "wrote " + r.File + " with no staple"
	}
	return fmt.Sprintf("wrote %s with %d staple(s), valid until %s", r.File, r.Staples, stamp(r.ValidUntil))
}
