package cli

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/proof"
)

type monitorCommand struct {
	monitorFlags
	listen          string
	once, testAlert bool
}

func newMonitorCommand(in *input, out *output) *cobra.Command {
	c := &monitorCommand{monitorFlags: monitorFlags{in: in, out: out}}
	cmd := &cobra.Command{
		Use:   "monitor --state DIR [--watch NAME]...",
		Short: "Check all that a log does, and report certificates for your names",
		Long: `Follow logs, check every head and entry, and raise an alert for misbehaviour, for
a log that stops signing, and for each certificate or revocation of a watched name.
Alerts go to standard output and to every --command and --webhook, at least once.

--watch takes what lookup does, patterns included, and adds all that is below it.

With --once, the exit status is 1 if there was an alert other than an all-clear, and
otherwise 2 if a log could not be checked.`,
		Example: `  ctstaple monitor --log log.json --state state --watch example.com --own-key chain.pem
  ctstaple monitor --log log.json --state state --watch spiffe://example.org --watch 10.0.0.0/8 --own-issuer ca.pem
  ctstaple monitor --log log.json --state state --watch example.com --light --once
  ctstaple monitor --test-alert --webhook https://alerts.example.com/hook`,
		Args: cobra.NoArgs,
		RunE: c.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&c.config.Dir, "state", "", "`folder` to resume from and to put evidence in")
	flags.BoolVar(&c.config.Light, "light", false, "watch names through lookups, and do not download the log")
	flags.BoolVar(&c.once, "once", false, "catch up, deliver the alerts and exit")
	flags.DurationVar(&c.config.Interval, "interval", 0, "time between polls (default 1m, or a quarter of the log's validity if less)")
	flags.BoolVar(&c.testAlert, "test-alert", false, "send one test alert and exit")
	flags.StringVar(&c.listen, "listen", "", "`address` for /healthz, /readyz, /metrics, and gossip from verifiers and other monitors")
	c.add(cmd)
	cmd.MarkFlagsMutuallyExclusive("once", "listen")
	return cmd
}

func (c *monitorCommand) run(cmd *cobra.Command, _ []string) (err error) {
	ctx := cmd.Context()
	if c.config.Dir == "" && !c.testAlert {
		return usageError(cmd, errors.New("--state is required"))
	}
	c.onlySinks = c.testAlert
	if err := c.configure(); err != nil {
		return usageError(cmd, err)
	}
	if c.testAlert {
		return sendTestAlert(ctx, c.config.Sinks)
	}
	logs, err := c.in.logs()
	if err != nil {
		return err
	}

	c.logOwnIssuers()

	var monitors []*monitor.Monitor
	defer func() {
		for _, m := range monitors {
			err = errors.Join(err, m.Close())
		}
	}()
	for _, log := range logs {
		config := c.config
		config.Log = log
		m, err := monitor.Open(ctx, config)
		if err != nil {
			return err
		}
		monitors = append(monitors, m)
	}

	if c.once {
		return c.pollOnce(ctx, logs, monitors)
	}
	return c.follow(ctx, monitors)
}

func sendTestAlert(ctx context.Context, sinks []alert.Sink) (failures error) {
	test := alert.Alert{ID: rand.Text(), Time: time.Now().UTC(), Kind: alert.Test, Message: "this is a test of ctstaple monitor's alerts"}
	for _, sink := range sinks {
		if err := sink.Send(ctx, test); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", sink.Name(), err))
		}
	}
	return failures
}

// pollOnce brings each log's monitor up to date. An alert is the answer no.
func (c *monitorCommand) pollOnce(ctx context.Context, logs []*proof.Log, monitors []*monitor.Monitor) error {
	var outcome error
	for i, m := range monitors {
		report, err := m.Poll(ctx)
		c.out.printError(logs[i].URL()+": ", err)
		if err == nil {
			c.config.Logger.Info("up to date", "log", logs[i].URL(), "entries", report.Size, "checked", report.Checked, "alerts", report.Alerts)
		}

		if report.Alerts > 0 || errors.Is(err, monitor.ErrMisbehaved) {
			err = errNo
		}
		outcome = addOutcome(outcome, err)
	}
	return outcome
}

// follow runs the monitors, and serves HTTP if asked to, until ctx ends or one of them fails.
func (c *monitorCommand) follow(ctx context.Context, monitors []*monitor.Monitor) error {
	tasks, ctx := errgroup.WithContext(ctx)
	if c.listen != "" {
		l, err := net.Listen("tcp", c.listen)
		if err != nil {
			return err
		}
		c.config.Logger.Info("taking gossip", "address", l.Addr().String())
		tasks.Go(func() error { return monitor.Serve(ctx, l, monitors...) })
	}
	for _, m := range monitors {
		tasks.Go(func() error { return m.Run(ctx) })
	}
	return tasks.Wait()
}
