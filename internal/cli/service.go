package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// A server is a running log or cosigner.
type server interface {
	Serve(context.Context, net.Listener) error
	ReloadRoots() error
	Close() error
}

// A service is the flags and the signals that a log and a cosigner have in common.
type service struct {
	in *input

	listen, tlsCert, tlsKey string
	proxies                 []string

	cert atomic.Pointer[tls.Certificate] // read from tlsCert and tlsKey, and again on SIGHUP
}

func (c *service) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&c.listen, "listen", "", "`address` to serve on, as host:port")
	flags.StringVar(&c.tlsCert, "tls-cert", "", "serve HTTPS with the chain in this `file`")
	flags.StringVar(&c.tlsKey, "tls-key", "", "`file` with the key of --tls-cert")
	flags.StringSliceVar(&c.proxies, "trusted-proxy", nil, "`address or network` of a proxy whose X-Forwarded-For names the client, for the limits; repeatable")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	require(cmd, "listen")
}

// run serves until ctx ends. open also returns what to log about the server.
func (c *service) run(ctx context.Context, logger *slog.Logger, open func(context.Context) (server, []slog.Attr, error)) error {
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)

	if err := c.loadCertificate(logger); err != nil {
		return err
	}
	// Loading may take minutes, and clients should be refused meanwhile rather than kept waiting.
	probe, err := net.Listen("tcp", c.listen)
	if err != nil {
		return err
	}
	probe.Close()

	s, facts, err := open(ctx)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", c.listen)
	if err != nil {
		return errors.Join(err, s.Close())
	}
	if c.tlsCert != "" {
		l = tls.NewListener(l, &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.cert.Load(), nil }})
	}
	logger.LogAttrs(ctx, slog.LevelInfo, "serving", append([]slog.Attr{slog.String("address", l.Addr().String())}, facts...)...)

	done := make(chan error, 1)
	go func() { done <- s.Serve(ctx, l) }()
	for {
		select {
		case <-hangup:
			rootsErr := s.ReloadRoots()
			certErr := c.loadCertificate(logger)
			if err := errors.Join(rootsErr, certErr); err != nil {
				logger.Error("reload failed; what was loaded before stays in force", "cause", err)
			} else {
				logger.Info("reloaded")
			}
		case err := <-done:
			closeErr := s.Close()
			logger.Info("stopped")
			return errors.Join(err, closeErr)
		}
	}
}

func (c *service) trustedProxies() (proxies serving.Proxies, _ error) {
	for _, text := range c.proxies {
		network, err := parseNetwork(text)
		if err != nil {
			return nil, fmt.Errorf("--trusted-proxy %q is neither an IP address nor a network such as 10.0.0.0/8", text)
		}
		proxies = append(proxies, network)
	}
	return proxies, nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	return netip.ParsePrefix(text)
}

func (c *service) loadCertificate(logger *slog.Logger) error {
	if c.tlsCert == "" {
		return nil
	}
	certs, key, err := c.in.readKeyPair(c.tlsCert, c.tlsKey)
	if err != nil {
		return fmt.Errorf("loading the TLS certificate: %w", err)
	}
	if err := chain.Chain(certs).CheckUnexpired(time.Now()); err != nil {
		logger.Warn("clients will refuse the TLS certificate", "cause", err)
	}
	c.cert.Store(&tls.Certificate{Certificate: chain.Chain(certs).Raw(), PrivateKey: key})
	return nil
}
