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

type stapleFlags struct {
	chain, out, reload string
	compact, watch     bool
	refresh            time.Duration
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

func (a *app) stapleCommand() *cobra.Command {
	var f stapleFlags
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
		RunE: func(cmd *cobra.Command, args []string) error {
			f.chain = args[0]
			return a.staple(cmd.Context(), f)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.out, "out", "", "the `file` to write")
	flags.BoolVar(&f.compact, "compact", false, "leave out the proof of presence")
	flags.BoolVar(&f.watch, "watch", false, "keep running, read CHAIN again and keep FILE fresh")
	flags.DurationVar(&f.refresh, "refresh", 5*time.Minute, "with --watch, time between refreshes; at most a quarter of the log's validity")
	flags.StringVar(&f.reload, "reload", "", "shell `command` to run after FILE changes")
	require(cmd, "out")
	return cmd
}

func (a *app) staple(ctx context.Context, f stapleFlags) error {
	logs, err := a.logs()
	if err != nil {
		return err
	}
	if f.refresh <= 0 || f.watch && f.chain == "-" {
		return errors.New("--watch needs a positive --refresh and a CHAIN that can be read again")
	}
	file := &staplefile.File{Path: f.out, Compact: f.compact, Now: time.Now}
	for _, log := range logs {
		file.Logs = append(file.Logs, logclient.New(log, logclient.Config{}))
		f.refresh = min(f.refresh, log.ValidFor()/4)
	}
	if !f.watch {
		return a.stapleOnce(ctx, f, file)
	}
	if _, err := a.readChain(f.chain); err != nil {
		return err
	}
	for retry := f.refresh / 32; ; {
		wait := f.refresh
		if err := a.stapleOnce(ctx, f, file); err != nil && ctx.Err() == nil {
			a.complain("", err)
			wait, retry = retry, min(2*retry, f.refresh)
			if e, ok := errors.AsType[*logclient.Error](err); ok {
				wait = max(wait, min(e.RetryAfter, f.refresh))
			}
		} else {
			retry = f.refresh / 32
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(wait + rand.N(wait/8+1)):
		}
	}
}

func (a *app) stapleOnce(ctx context.Context, f stapleFlags, file *staplefile.File) error {
	certs, err := a.readChain(f.chain)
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
	return errors.Join(err, a.print(stapledResult{f.out, update.Staples, update.ValidUntil}), a.reload(ctx, f.reload))
}

func (a *app) reload(ctx context.Context, command string) error {
	if command == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, reloadTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", command)
	if runtime.GOOS == "windows" {
		cmd = exec.CommandContext(ctx, "cmd", "/C", command)
	}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = a.stderr, a.stderr, time.Second
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("running --reload: %w", err)
	}
	return nil
}
