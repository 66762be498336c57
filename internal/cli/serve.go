package cli

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/log/peers"
	"github.com/ctstaple/ctstaple/proof"
)

type serveCommand struct {
	in  *input
	out *output

	config    node.Config
	service   service
	peerFiles []string
}

func newServeCommand(in *input, out *output) *cobra.Command {
	c := &serveCommand{in: in, out: out, service: service{in: in}}
	cmd := &cobra.Command{
		Use:   "serve --dir D --listen ADDR",
		Short: "Run a log",
		Long: `Run a log until it is interrupted.

The log fetches the CRLs that its certificates point to, and revokes what they list.
With --crl it also follows a list that you name, for a CA whose certificates point to none.
With --peer it also carries out another log's revocations, checking each for itself.

SIGHUP reloads D/roots.pem and the TLS certificate.`,
		Example: `  ctstaple log serve --dir mylog --listen 127.0.0.1:8080
  ctstaple log serve --dir mylog --listen :8080 --require-crl --peer other/log.json`,
		Args: cobra.NoArgs,
		RunE: c.run,
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&c.config.Dir), "dir", "", "the log's `folder`")
	flags.StringVar(&c.config.Store, "store", "", "postgres:// `URL` of a database that replicas share (default: embedded, in D/data)")
	flags.StringVar(&c.config.DataDir, "data-dir", "", dataDirUsage)
	flags.StringVar(&c.config.AnchorFile, "last-head", "", "`file` that records the last head; keep it out of backups (default D/last-head)")
	flags.StringVar(&c.config.CacheDir, "cache-dir", "", "`folder` on local disk for the trees and indexes; deleting it costs only a rebuild (default: cache, beside data)")
	addCacheSize(cmd, &c.config.CacheBytes)
	flags.BoolVar(&c.config.NewAnchor, "new-last-head", false, "start although the record of the last head is missing; only if the data is sure to be the latest")
	flags.BoolVar(&c.config.Clock.AcceptGap, "accept-clock", false, "believe the clock even if the last head is more than a week old")
	flags.BoolVar(&c.config.CRLs.Require, "require-crl", false, "admit only certificates that a usable CRL covers")
	flags.StringArrayVar(&c.peerFiles, "peer", nil, "follow the revocations of the log with this log.json `file`; repeatable")
	flags.DurationVar(&c.config.PeerInterval, "peer-interval", peers.DefaultInterval, "how often to ask each peer for revocations")
	c.service.addFlags(cmd)
	addCRLFlags(cmd, &c.config.CRLs)
	require(cmd, "dir")
	return cmd
}

func (c *serveCommand) run(cmd *cobra.Command, _ []string) error {
	if err := c.configure(); err != nil {
		return err
	}
	paceCollector(cmd.Context())
	return c.service.run(cmd.Context(), c.config.Logger, func(ctx context.Context) (server, []slog.Attr, error) {
		n, err := node.Open(ctx, c.config)
		if err != nil {
			return nil, nil, err
		}
		return n, []slog.Attr{slog.String("url", n.Log.Identity().URL()), slog.Uint64("entries", n.Log.Stats().Size)}, nil
	})
}

// minInterval keeps an interval typed in the wrong unit from flooding a CA or a peer.
const minInterval = 100 * time.Millisecond

// configure checks the flags, and completes c.config from them.
func (c *serveCommand) configure() (err error) {
	if err := checkCRLFlags(c.config.CRLs); err != nil {
		return err
	}
	if c.config.PeerInterval < minInterval {
		return fmt.Errorf("--peer-interval must be at least %v", minInterval)
	}

	for _, file := range c.peerFiles {
		peer, err := proof.LoadLog(file)
		if err != nil {
			return fmt.Errorf("--peer: %w", err)
		}
		c.config.Peers = append(c.config.Peers, peer)
	}
	c.config.PeerHTTP = c.in.logHTTP
	c.config.Logger = c.out.logger()
	c.config.TrustedProxies, err = c.service.trustedProxies()
	return err
}

func addCRLFlags(cmd *cobra.Command, policy *crlwatch.Policy) {
	flags := cmd.Flags()
	flags.StringArrayVar(&policy.Named, "crl", nil, "follow the CRLs at this `URL or file`, private address or not; repeatable")
	flags.DurationVar(&policy.Interval, "crl-interval", crlwatch.DefaultInterval, "how often to fetch each CRL; 0 fetches none that a certificate points to")
	flags.BoolVar(&policy.AllowPrivate, "crl-allow-private", false, "fetch CRLs from private and loopback addresses too")
}

func checkCRLFlags(policy crlwatch.Policy) error {
	if policy.Interval != 0 && policy.Interval < minInterval {
		return fmt.Errorf("--crl-interval must be 0, or at least %v", minInterval)
	}
	return nil
}
