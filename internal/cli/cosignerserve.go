package cli

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
)

type cosignerServeCommand struct {
	in  *input
	out *output

	config  cosigner.Config
	monitor monitorFlags
	service service
}

func newCosignerServeCommand(in *input, out *output) *cobra.Command {
	c := &cosignerServeCommand{in: in, out: out, monitor: monitorFlags{in: in, out: out}, service: service{in: in}}
	cmd := &cobra.Command{
		Use:   "serve --dir D --listen ADDR",
		Short: "Run a cosigner",
		Long: `Run a cosigner until it is interrupted. It checks all that the log does, as a monitor
does, and signs for a certificate only if it is current. It takes revocations directly,
and fetches the CRLs that certificates point to, so a log cannot hide either.

With --veto it also refuses each certificate for a --watch name that has neither an
--own-key nor an --own-issuer.

SIGHUP reloads D/roots.pem, if there is one, and the TLS certificate.`,
		Example: `  ctstaple cosigner serve --dir alpha --listen 127.0.0.1:8081
  ctstaple cosigner serve --dir alpha --listen :8081 --veto --watch example.com --own-issuer ca.pem`,
		Args: cobra.NoArgs,
		RunE: c.run,
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&c.config.Dir), "dir", "", "the cosigner's `folder`")
	flags.StringVar(&c.monitor.config.Dir, "state", "", "`folder` for its copy of the log, and for evidence (default D/state)")
	flags.StringVar(&c.config.Ledger, "ledger", "", ledgerUsage)
	flags.BoolVar(&c.config.NewLedger, "new-ledger", false, "start although the ledger is lost; only if no other copy of the cosigner will ever run")
	flags.BoolVar(&c.config.Veto, "veto", false, "refuse certificates for the watched names, unless they are from an own key or issuer")
	flags.DurationVar(&c.monitor.config.Interval, "interval", 0, "time between polls of the log (default 5s)")
	c.monitor.add(cmd)
	c.service.addFlags(cmd)
	addCRLFlags(cmd, &c.config.CRLs)
	require(cmd, "dir")
	return cmd
}

func (c *cosignerServeCommand) run(cmd *cobra.Command, _ []string) error {
	if err := c.configure(); err != nil {
		return usageError(cmd, err)
	}
	c.monitor.logOwnIssuers()
	paceCollector(cmd.Context())
	return c.service.run(cmd.Context(), c.config.Monitor.Logger, func(ctx context.Context) (server, []slog.Attr, error) {
		running, err := cosigner.Open(ctx, c.config)
		if err != nil {
			return nil, nil, err
		}
		return running, []slog.Attr{slog.String("url", running.Identity().URL())}, nil
	})
}

// configure checks the flags, and completes c.config from them.
func (c *cosignerServeCommand) configure() (err error) {
	if c.config.Veto && len(c.monitor.watch) == 0 {
		return errors.New("--veto refuses certificates for the names of --watch, and nothing is watched")
	}
	if err := errors.Join(checkCRLFlags(c.config.CRLs), c.monitor.configure()); err != nil {
		return err
	}
	c.config.Monitor = c.monitor.config

	if len(c.in.logFiles) > 0 { // which may have a new URL
		logs, err := c.in.logs()
		if err != nil {
			return err
		}
		if len(logs) > 1 {
			return errors.New("a cosigner follows one log")
		}
		c.config.Monitor.Log = logs[0]
	}
	c.config.Proxies, err = c.service.trustedProxies()
	return err
}
