package cli

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/log/peers"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/proof"
)

type serveCommand struct {
	in  *input
	out *output

	config                  node.Config
	listen, tlsCert, tlsKey string
	peerFiles, proxies      []string

	cert atomic.Pointer[tls.Certificate] // read from tlsCert and tlsKey, and again on SIGHUP
}

func newServeCommand(in *input, out *output) *cobra.Command {
	c := &serveCommand{in: in, out: out}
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
	flags.StringVar(&c.listen, "listen", "", "`address` to serve on, as host:port")
	flags.StringVar(&c.config.Store, "store", "", "postgres:// `URL` of a database that replicas share (default: embedded, in D/data)")
	flags.StringVar(&c.config.DataDir, "data-dir", "", dataDirUsage)
	flags.StringVar(&c.config.AnchorFile, "last-head", "", "`file` that records the last head; keep it out of backups (default D/last-head)")
	flags.StringVar(&c.config.CacheDir, "cache-dir", "", "`folder` on local disk for the trees and indexes; deleting it costs only a rebuild (default: cache, beside data)")
	addCacheSize(cmd, &c.config.CacheBytes)
	flags.BoolVar(&c.config.NewAnchor, "new-last-head", false, "start although the record of the last head is missing; only if the data is sure to be the latest")
	flags.BoolVar(&c.config.Clock.AcceptGap, "accept-clock", false, "believe the clock even if the last head is more than a week old")
	flags.StringVar(&c.tlsCert, "tls-cert", "", "serve HTTPS with the chain in this `file`")
	flags.StringVar(&c.tlsKey, "tls-key", "", "`file` with the key of --tls-cert")
	flags.StringArrayVar(&c.config.CRLs.Named, "crl", nil, "follow the CRLs at this `URL or file`, private address or not; repeatable")
	flags.DurationVar(&c.config.CRLs.Interval, "crl-interval", crlwatch.DefaultInterval, "how often to fetch each CRL; 0 fetches none that a certificate points to")
	flags.BoolVar(&c.config.CRLs.AllowPrivate, "crl-allow-private", false, "fetch CRLs from private and loopback addresses too")
	flags.BoolVar(&c.config.CRLs.Require, "require-crl", false, "admit only certificates that a usable CRL covers")
	flags.StringSliceVar(&c.proxies, "trusted-proxy", nil, "`address or network` of a proxy whose X-Forwarded-For names the client, for the limits; repeatable")
	flags.StringArrayVar(&c.peerFiles, "peer", nil, "follow the revocations of the log with this log.json `file`; repeatable")
	flags.DurationVar(&c.config.PeerInterval, "peer-interval", peers.DefaultInterval, "how often to ask each peer for revocations")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	require(cmd, "dir", "listen")
	return cmd
}

func (c *serveCommand) run(cmd *cobra.Command, _ []string) error {
	ctx := cmd.Context()
	if err := c.configure(); err != nil {
		return err
	}
	logger := c.config.Logger
	paceCollector(ctx)
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)

	if err := c.loadCertificate(); err != nil {
		return err
	}
	// Loading may take minutes, and clients should be refused meanwhile rather than kept waiting.
	probe, err := net.Listen("tcp", c.listen)
	if err != nil {
		return err
	}
	probe.Close()

	n, err := node.Open(ctx, c.config)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", c.listen)
	if err != nil {
		return errors.Join(err, n.Close())
	}
	if c.tlsCert != "" {
		l = tls.NewListener(l, &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.cert.Load(), nil }})
	}
	logger.Info("serving", "address", l.Addr().String(), "url", n.Log.Identity().URL(), "entries", n.Log.Stats().Size)

	done := make(chan error, 1)
	go func() { done <- n.Serve(ctx, l) }()
	for {
		select {
		case <-hangup:
			rootsErr := n.ReloadRoots()
			certErr := c.loadCertificate()
			if err := errors.Join(rootsErr, certErr); err != nil {
				logger.Error("reload failed; what was loaded before stays in force", "cause", err)
			} else {
				logger.Info("reloaded")
			}
		case err := <-done:
			closeErr := n.Close()
			logger.Info("stopped")
			return errors.Join(err, closeErr)
		}
	}
}

// minInterval keeps an interval typed in the wrong unit from flooding a CA or a peer.
const minInterval = 100 * time.Millisecond

// configure checks the flags, and completes c.config from them.
func (c *serveCommand) configure() error {
	if c.config.CRLs.Interval != 0 && c.config.CRLs.Interval < minInterval {
		return fmt.Errorf("--crl-interval must be 0, or at least %v", minInterval)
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
	for _, text := range c.proxies {
		network, err := parseNetwork(text)
		if err != nil {
			return fmt.Errorf("--trusted-proxy %q is neither an IP address nor a network such as 10.0.0.0/8", text)
		}
		c.config.TrustedProxies = append(c.config.TrustedProxies, network)
	}
	c.config.PeerHTTP = c.in.logHTTP
	c.config.Logger = c.out.logger()
	return nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	return netip.ParsePrefix(text)
}

func (c *serveCommand) loadCertificate() error {
	if c.tlsCert == "" {
		return nil
	}
	certs, key, err := c.in.readKeyPair(c.tlsCert, c.tlsKey)
	if err != nil {
		return fmt.Errorf("loading the TLS certificate: %w", err)
	}
	if err := chain.Chain(certs).CheckUnexpired(time.Now()); err != nil {
		c.config.Logger.Warn("clients will refuse the TLS certificate", "cause", err)
	}
	c.cert.Store(&tls.Certificate{Certificate: chain.Chain(certs).Raw(), PrivateKey: key})
	return nil
}
