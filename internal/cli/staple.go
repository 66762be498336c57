package cli

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"runtime"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/cli/staplefile"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
)

const (
	reloadTimeout = time.Minute
	renewalPoll   = time.Second
)

type stapleCommand struct {
	in  *input
	out *output

	outFile, reload       string
	compact, watch        bool
	refresh, rewriteAfter time.Duration

	reloadDue bool // the file has changed since the last reload that worked
}

func newStapleCommand(in *input, out *output) *cobra.Command {
	c := &stapleCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:   "staple CHAIN --out FILE",
		Short: "Write a chain with its staples, for servers that read files",
		Long: `Log a certificate and write its chain with the X.509 carrier at the end, for nginx,
HAProxy and other servers that read files. FILE is replaced atomically, and holds
no key. A carrier already in CHAIN is replaced. The root is put before the carrier,
which some Java clients need.

A staple ages, so run this again well before it expires, or pass --watch. While a
log is down, its last staple in FILE is kept for as long as it is valid; with
none, the plain chain is written, so that the server can start.

With --committee the staples are cosigned. While a committee has no quorum, its last
staple is kept beside the log's latest. Exit status 1 then means that it vetoes the
certificate.

Each nginx reload leaves old workers behind for as long as their connections last.
--rewrite-after makes reloads rare, and still acts at once on a renewal or a
revocation. Staples then get that much older, which a client with a short maximum
age refuses.`,
		Example: `  ctstaple staple --log log.json fullchain.pem --out stapled.pem
  ctstaple staple --log log.json fullchain.pem --out stapled.pem --watch --rewrite-after 1h --reload "nginx -s reload"`,
		Args: oneArg("the file with the chain"),
		RunE: c.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&c.outFile, "out", "", "the `file` to write")
	flags.BoolVar(&c.compact, "compact", false, "leave out the proof of presence")
	flags.BoolVar(&c.watch, "watch", false, "keep running, keep FILE fresh, and follow a renewal of CHAIN within seconds")
	flags.DurationVar(&c.refresh, "refresh", 5*time.Minute, "with --watch, time between refreshes; at most a quarter of the log's validity")
	flags.DurationVar(&c.rewriteAfter, "rewrite-after", 0, "leave a staple in FILE until it is this old; at most half of the log's validity")
	flags.StringVar(&c.reload, "reload", "", "shell `command` to run after FILE changes")
	in.addCommitteeFlag(cmd, "have the staples cosigned")
	require(cmd, "out")
	return cmd
}

func (c *stapleCommand) run(cmd *cobra.Command, args []string) error {
	chainFile := args[0]
	logs, err := c.in.logs()
	if err != nil {
		return err
	}
	committees, err := c.in.committeeClients()
	if err != nil {
		return err
	}
	if err := stapling.CheckRoom(len(logs), len(committees)); err != nil {
		return err
	}
	switch {
	case c.refresh <= 0:
		return fmt.Errorf("--refresh must be positive, not %v", c.refresh)
	case c.rewriteAfter < 0:
		return fmt.Errorf("--rewrite-after must not be negative, as %v is", c.rewriteAfter)
	case c.watch && chainFile == "-":
		return errors.New("--watch needs a CHAIN that can be read again, not standard input")
	}

	client := c.in.patientHTTP()
	if c.watch {
		client = c.in.logHTTP
	}
	file := &staplefile.File{Path: c.outFile, Committees: committees, HTTP: client, Compact: c.compact, Now: time.Now, RewriteAfter: c.rewriteAfter}
	for _, log := range logs {
		file.Logs = append(file.Logs, logclient.New(log, logclient.Config{HTTPClient: client}))
		file.RewriteAfter = min(file.RewriteAfter, log.ValidFor()/2)
		c.refresh = min(c.refresh, log.ValidFor()/4)
	}

	// A chain that cannot be read at the start is the user's mistake. Later it may be mid-renewal.
	source := &staplefile.Source{Path: chainFile, Parse: c.in.readChain}
	certs, err := source.Read()
	if err != nil {
		return err
	}
	if c.watch {
		c.keepFresh(cmd.Context(), source, file)
		return nil
	}
	updateErr := c.update(cmd.Context(), certs, file)
	return errors.Join(updateErr, c.reloadIfDue(cmd.Context()))
}

// keepFresh updates the file until ctx ends. After a failure it tries again sooner, and then backs
// off to the usual interval. A renewal cuts short both the pause and a request to a slow log.
func (c *stapleCommand) keepFresh(ctx context.Context, source *staplefile.Source, file *staplefile.File) {
	failures := 0
	for ctx.Err() == nil {
		certs, err := source.Read()
		round, endRound := context.WithCancel(ctx)
		var watching sync.WaitGroup
		watching.Go(func() {
			source.AwaitRenewal(round, min(renewalPoll, c.refresh))
			endRound()
		})

		if err == nil {
			err = c.update(round, certs, file)
		}
		if round.Err() == nil {
			err = errors.Join(err, c.reloadIfDue(ctx))
		}

		pause := c.refresh
		if err != nil && round.Err() == nil {
			c.out.printError("", err)
			pause = c.retryPause(failures, err)
			failures++
		} else {
			failures = 0
		}
		select {
		case <-round.Done():
			failures = 0
		case <-time.After(pause + rand.N(pause/8+1)):
		}
		endRound()
		watching.Wait()
	}
}

// retryPause returns the pause after a failure that follows so many others.
func (c *stapleCommand) retryPause(failures int, err error) time.Duration {
	const doublings = 5
	pause := c.refresh >> max(0, doublings-failures)
	if e, ok := errors.AsType[*logclient.Error](err); ok {
		pause = max(pause, min(e.RetryAfter, c.refresh))
	}
	return pause
}

// update staples the chain once.
func (c *stapleCommand) update(ctx context.Context, certs []*x509.Certificate, file *staplefile.File) error {
	update, err := file.Update(ctx, certs)
	if ctx.Err() == nil {
		c.in.warn(update.Dissent)
	}
	if errors.Is(err, staplefile.ErrNotCurrent) || errors.Is(err, stapling.ErrVetoed) {
		err = no(err)
	} else {
		err = noIfRefused(err)
	}
	if !update.Written {
		return err
	}

	c.reloadDue = true
	c.in.warn(update.Warning)
	printErr := c.out.print(stapledResult{File: c.outFile, Staples: update.Staples, Cosigned: update.Cosigned, ValidUntil: update.ValidUntil})
	return errors.Join(err, printErr)
}

// reloadIfDue runs --reload. One that fails stays due: the key may have been renewed after the chain.
func (c *stapleCommand) reloadIfDue(ctx context.Context) error {
	if c.reload == "" || !c.reloadDue {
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
	c.reloadDue = false
	return nil
}

type stapledResult struct {
	File       string    `json:"file"`
	Staples    int       `json:"staples"`
	Cosigned   int       `json:"cosigned,omitempty"` // by how many committees
	ValidUntil time.Time `json:"valid_until,omitzero"`
}

func (r stapledResult) text() string {
	if r.Staples == 0 {
		return "wrote " + r.File + " with no staple"
	}
	cosigned := ""
	if r.Cosigned > 0 {
		cosigned = fmt.Sprintf(" cosigned by %d committee(s),", r.Cosigned)
	}
	return fmt.Sprintf("wrote %s with %d staple(s),%s valid until %s", r.File, r.Staples, cosigned, stamp(r.ValidUntil))
}
