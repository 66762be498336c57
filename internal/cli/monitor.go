package cli

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

type monitorFlags struct {
	monitor.Config
	watch, ownKeys, commands, webhooks []string
	listen                             string
	once, testAlert                    bool
}

func (a *app) monitorCommand() *cobra.Command {
	var f monitorFlags
	cmd := &cobra.Command{
		Use:   "monitor --state DIR [--watch NAME]...",
		Short: "Check all that a log does, and report certificates for your names",
		Long: `Follow logs, check every head and entry, and raise an alert for misbehaviour, for
a log that stops signing, and for each certificate or revocation of a watched name.
Alerts go to standard output and to every --command and --webhook, at least once.

With --once, the exit status is 1 if there was an alert, and otherwise 2 if a log
could not be checked.`,
		Example: `  ctstaple monitor --log log.json --state state --watch example.com --own-key chain.pem
  ctstaple monitor --log log.json --state state --watch example.com --light --once
  ctstaple monitor --test-alert --webhook https://alerts.example.com/hook`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := a.configureMonitor(&f); err != nil {
				return usageError(cmd, err)
			} else if f.testAlert {
				return sendTestAlert(cmd.Context(), f.Sinks)
			}
			return a.monitor(cmd.Context(), f)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.Dir, "state", "", "`folder` to resume from and to put evidence in")
	flags.StringArrayVar(&f.watch, "watch", nil, "a `name` to report certificates for, with its subdomains; repeatable")
	flags.StringArrayVar(&f.ownKeys, "own-key", nil, "a key whose certificates are expected: its SHA-256, or a certificate `file`; repeatable")
	flags.BoolVar(&f.Light, "light", false, "watch names through lookups, and do not download the log")
	flags.BoolVar(&f.once, "once", false, "catch up, deliver the alerts and exit")
	flags.DurationVar(&f.Interval, "interval", 0, "time between polls (default 1m, or a quarter of the log's validity if less)")
	flags.DurationVar(&f.StallAfter, "stall-after", 0, "how long a log may be silent or away (default 15m, or half its validity if less)")
	flags.StringArrayVar(&f.commands, "command", nil, "a `program` to run for each alert, with JSON on standard input; repeatable")
	flags.StringArrayVar(&f.webhooks, "webhook", nil, "a `URL` to post each alert to, as JSON; repeatable")
	flags.BoolVar(&f.testAlert, "test-alert", false, "send one test alert and exit")
	flags.StringVar(&f.listen, "listen", "", "`address` on which to take gossip from verifiers and other monitors")
	flags.StringArrayVar(&f.Peers, "peer", nil, "`URL` of a monitor to exchange heads with; repeatable")
	cmd.MarkFlagsMutuallyExclusive("once", "listen")
	return cmd
}

func (a *app) configureMonitor(f *monitorFlags) (err error) {
	switch {
	case f.Dir == "" && !f.testAlert:
		return errors.New("--state is required")
	case f.Interval < 0 || f.StallAfter < 0:
		return errors.New("--interval and --stall-after cannot be negative")
	}
	for _, typed := range f.watch {
		name, err := names.Parse(typed)
		if err != nil {
			return fmt.Errorf("--watch: %w", err)
		}
		f.Watch = append(f.Watch, name)
	}
	for _, typed := range f.ownKeys {
		key, err := a.ownKey(typed)
		if err != nil {
			return fmt.Errorf("--own-key takes 64 hexadecimal digits or a certificate file: %w", err)
		}
		f.OwnKeys = append(f.OwnKeys, key)
	}
	for i, peer := range f.Peers {
		if u, err := url.Parse(peer); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
			return fmt.Errorf("--peer must be an http or https URL, not %q", peer)
		}
		f.Peers[i] = strings.TrimRight(peer, "/")
	}
	f.Logger = a.logger()
	f.Sinks, err = a.alertSinks(f.commands, f.webhooks)
	return err
}

func (a *app) ownKey(typed string) (entry.Digest, error) {
	if digest, err := hex.DecodeString(strings.ReplaceAll(typed, ":", "")); err == nil && len(digest) == sha256.Size {
		return entry.Digest(digest), nil
	}
	certs, err := a.readChain(typed)
	if err != nil {
		return entry.Digest{}, err
	}
	return sha256.Sum256(certs[0].RawSubjectPublicKeyInfo), nil
}

func (a *app) alertSinks(commands, webhooks []string) ([]alert.Sink, error) {
	sinks := []alert.Sink{&alert.Printer{Out: a.stdout, JSON: a.json}}
	for _, program := range commands {
		sink, err := alert.NewCommand(program)
		if err != nil {
			return nil, err
		}
		sinks = append(sinks, sink)
	}
	for _, address := range webhooks {
		sink, err := alert.NewWebhook(address)
		if err != nil {
			return nil, err
		}
		sinks = append(sinks, sink)
	}
	return sinks, nil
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

func (a *app) monitor(ctx context.Context, f monitorFlags) (err error) {
	logs, err := a.logs()
	if err != nil {
		return err
	}
	var monitors []*monitor.Monitor
	defer func() {
		for _, m := range monitors {
			err = errors.Join(err, m.Close())
		}
	}()
	for _, f.Log = range logs {
		m, err := monitor.Open(ctx, f.Config)
		if err != nil {
			return err
		}
		monitors = append(monitors, m)
	}
	if f.once {
		return a.pollOnce(ctx, f, logs, monitors)
	}

	tasks, ctx := errgroup.WithContext(ctx)
	if f.listen != "" {
		l, err := net.Listen("tcp", f.listen)
		if err != nil {
			return err
		}
		f.Logger.Info("taking gossip", "address", l.Addr().String())
		tasks.Go(func() error { return monitor.Serve(ctx, l, monitors...) })
	}
	for _, m := range monitors {
		tasks.Go(func() error { return m.Run(ctx) })
	}
	return tasks.Wait()
}

// pollOnce lets an alert from one log outrank a failure to hear from another.
func (a *app) pollOnce(ctx context.Context, f monitorFlags, logs []*proof.Log, monitors []*monitor.Monitor) (outcome error) {
	for i, m := range monitors {
		report, err := m.Poll(ctx)
		if a.complain(logs[i].URL()+": ", err); err == nil {
			f.Logger.Info("up to date", "log", logs[i].URL(), "entries", report.Size, "checked", report.Checked, "alerts", report.Alerts)
		}
		if report.Alerts > 0 || errors.Is(err, monitor.ErrMisbehaved) {
			outcome = errNo
		} else if err != nil && outcome == nil {
			outcome = errReported
		}
	}
	return outcome
}
