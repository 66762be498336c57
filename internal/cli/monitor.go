package cli

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

type monitorCommand struct {
	in  *input
	out *output

	config                     monitor.Config // for every log
	watch, ownKeys, ownIssuers []string
	commands, webhooks         []string
	listen                     string
	once, testAlert            bool
}

func newMonitorCommand(in *input, out *output) *cobra.Command {
	c := &monitorCommand{in: in, out: out}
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
	flags.StringArrayVar(&c.watch, "watch", nil, "a `name` or pattern to report certificates for, with its subdomains; repeatable")
	flags.StringArrayVar(&c.ownKeys, "own-key", nil, "a key whose certificates are expected: its SHA-256, or a certificate `file`; repeatable")
	flags.StringArrayVar(&c.ownIssuers, "own-issuer", nil, "a `file` of your own CAs, all of whose certificates are expected; repeatable")
	flags.BoolVar(&c.config.Light, "light", false, "watch names through lookups, and do not download the log")
	flags.BoolVar(&c.once, "once", false, "catch up, deliver the alerts and exit")
	flags.DurationVar(&c.config.Interval, "interval", 0, "time between polls (default 1m, or a quarter of the log's validity if less)")
	flags.DurationVar(&c.config.StallAfter, "stall-after", 0, "how long a log may be silent or away (default 15m, or half its validity if less)")
	flags.StringArrayVar(&c.commands, "command", nil, "a `program` to run for each alert, with JSON on standard input; repeatable")
	flags.StringArrayVar(&c.webhooks, "webhook", nil, "a `URL` to post each alert to, as JSON; repeatable")
	flags.BoolVar(&c.testAlert, "test-alert", false, "send one test alert and exit")
	flags.StringVar(&c.listen, "listen", "", "`address` for /healthz, /readyz, /metrics, and gossip from verifiers and other monitors")
	flags.StringArrayVar(&c.config.Peers, "peer", nil, "`URL` of a monitor to exchange heads with; repeatable")
	cmd.MarkFlagsMutuallyExclusive("once", "listen")
	return cmd
}

func (c *monitorCommand) run(cmd *cobra.Command, _ []string) (err error) {
	ctx := cmd.Context()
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

	for _, issuer := range c.config.OwnIssuers { // a server's chain may bring in more CAs than was meant
		c.config.Logger.Info("not reporting new certificates from", "issuer", certtext.Printable(issuer.Subject.String()))
	}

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

// configure checks the flags, and completes c.config from them.
func (c *monitorCommand) configure() (err error) {
	switch {
	case c.config.Dir == "" && !c.testAlert:
		return errors.New("--state is required")
	case c.config.Interval < 0 || c.config.StallAfter < 0:
		return errors.New("--interval and --stall-after cannot be negative")
	case len(c.watch) == 0 && len(c.ownIssuers) > 0 && !c.testAlert:
		return errors.New("--own-issuer only excepts certificates from --watch, and nothing is watched")
	}

	for _, typed := range c.watch {
		search, err := names.ParseSearch(typed, true)
		if err != nil {
			return fmt.Errorf("--watch: %w", err)
		}
		c.config.Watch = append(c.config.Watch, search...)
	}
	for _, typed := range c.ownKeys {
		key, err := c.ownKey(typed)
		if err != nil {
			return fmt.Errorf("--own-key takes 64 hexadecimal digits or a certificate file: %w", err)
		}
		c.config.OwnKeys = append(c.config.OwnKeys, key)
	}
	for _, path := range c.ownIssuers {
		issuers, err := c.readIssuers(path)
		if err != nil {
			return fmt.Errorf("--own-issuer: %w", err)
		}
		c.config.OwnIssuers = append(c.config.OwnIssuers, issuers...)
	}
	for i, peer := range c.config.Peers {
		if u, err := url.Parse(peer); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
			return fmt.Errorf("--peer must be an http or https URL, not %q", peer)
		}
		c.config.Peers[i] = strings.TrimRight(peer, "/")
	}

	c.config.HTTP = c.in.logHTTP
	c.config.Logger = c.out.logger()
	c.config.Sinks, err = c.alertSinks()
	return err
}

// ownKey returns the SHA-256 of the key that one --own-key names.
func (c *monitorCommand) ownKey(typed string) (entry.Digest, error) {
	if digest, err := hex.DecodeString(strings.ReplaceAll(typed, ":", "")); err == nil && len(digest) == sha256.Size {
		return entry.Digest(digest), nil
	}
	certs, err := c.in.readChain(typed)
	if err != nil {
		return entry.Digest{}, err
	}
	return sha256.Sum256(certs[0].RawSubjectPublicKeyInfo), nil
}

// readIssuers returns the CAs in the file of one --own-issuer.
func (c *monitorCommand) readIssuers(path string) ([]*x509.Certificate, error) {
	certs, err := c.in.readRoots(path)
	if err != nil {
		return nil, err
	}
	issuers := slices.DeleteFunc(certs, func(cert *x509.Certificate) bool {
		isOldRoot := cert.Version < 3 && chain.SelfSigned(cert) // version 1 cannot say that it is a CA
		return !cert.IsCA && !isOldRoot
	})
	if len(issuers) == 0 {
		return nil, fmt.Errorf("%s has no CA certificate: give the issuer's, not one that it issued", path)
	}
	return issuers, nil
}

func (c *monitorCommand) alertSinks() ([]alert.Sink, error) {
	sinks := []alert.Sink{c.out.alertSink()}
	for _, program := range c.commands {
		sink, err := alert.NewCommand(program)
		if err != nil {
			return nil, err
		}
		sinks = append(sinks, sink)
	}
	for _, address := range c.webhooks {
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
