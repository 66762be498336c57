package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/log/peers"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/proof"
)

type serveFlags struct {
	node.Config
	listen, tlsCert, tlsKey string
	peerFiles               []string
}

func (a *app) serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve --dir D --listen ADDR",
		Short: "Run a log",
		Long: `Run a log until it is interrupted.

The log fetches the CRLs that its certificates point to, and revokes what they list.
With --peer it also carries out another log's revocations, checking each for itself.

SIGHUP reloads D/roots.pem and the TLS certificate.`,
		Example: `  ctstaple log serve --dir mylog --listen 127.0.0.1:8080
  ctstaple log serve --dir mylog --listen :8080 --require-crl --peer other/log.json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.serve(cmd.Context(), f) },
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&f.Dir), "dir", "", "the log's `folder`")
	flags.StringVar(&f.listen, "listen", "", "`address` to serve on, as host:port")
	flags.StringVar(&f.Store, "store", "", "postgres:// `URL` of a database that replicas share (default: embedded, in D/data)")
	flags.StringVar(&f.AnchorFile, "last-head", "", "`file` that records the last head; keep it out of backups (default D/last-head)")
	flags.BoolVar(&f.Clock.AcceptGap, "accept-clock", false, "believe the clock even if the last head is more than a week old")
	flags.StringVar(&f.tlsCert, "tls-cert", "", "serve HTTPS with the chain in this `file`")
	flags.StringVar(&f.tlsKey, "tls-key", "", "`file` with the key of --tls-cert")
	flags.DurationVar(&f.CRLs.Interval, "crl-interval", 15*time.Minute, "how often to fetch each CRL; 0 fetches none")
	flags.BoolVar(&f.CRLs.AllowPrivate, "crl-allow-private", false, "fetch CRLs from private and loopback addresses too")
	flags.BoolVar(&f.CRLs.Require, "require-crl", false, "admit only certificates that a usable CRL covers")
	flags.StringArrayVar(&f.peerFiles, "peer", nil, "follow the revocations of the log with this log.json `file`; repeatable")
	flags.DurationVar(&f.PeerInterval, "peer-interval", peers.DefaultInterval, "how often to ask each peer for revocations")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	require(cmd, "dir", "listen")
	return cmd
}

// minInterval keeps a slip of the unit from flooding a CA or a peer.
const minInterval = 100 * time.Millisecond

// complete checks the intervals and reads the peers' files.
func (f *serveFlags) complete() error {
	if f.CRLs.Interval != 0 && f.CRLs.Interval < minInterval {
		return fmt.Errorf("--crl-interval must be 0, or at least %v", minInterval)
	}
	if f.PeerInterval < minInterval {
		return fmt.Errorf("--peer-interval must be at least %v", minInterval)
	}
	for _, file := range f.peerFiles {
		peer, err := proof.LoadLog(file)
		if err != nil {
			return fmt.Errorf("--peer: %w", err)
		}
		f.Peers = append(f.Peers, peer)
	}
	return nil
}

func (a *app) serve(ctx context.Context, f serveFlags) error {
	if err := f.complete(); err != nil {
		return err
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(40) // the heap is mostly long-lived and free of pointers, so collecting is cheap
	}
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)

	var cert atomic.Pointer[tls.Certificate]
	if err := a.loadKeyPair(f, &cert); err != nil {
		return err
	}
	f.Logger = a.logger()
	n, err := node.Open(ctx, f.Config)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", f.listen)
	if err != nil {
		return errors.Join(err, n.Close())
	}
	if cert.Load() != nil {
		l = tls.NewListener(l, &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cert.Load(), nil }})
	}
	f.Logger.Info("serving", "address", l.Addr().String(), "url", n.Log.Identity().URL(), "entries", n.Log.Stats().Size)

	done := make(chan error, 1)
	go func() { done <- n.Serve(ctx, l) }()
	for {
		select {
		case <-hangup:
			if err := errors.Join(n.ReloadRoots(), a.loadKeyPair(f, &cert)); err != nil {
				f.Logger.Error("reload failed; what was loaded before stays in force", "cause", err)
			} else {
				f.Logger.Info("reloaded")
			}
		case err := <-done:
			defer f.Logger.Info("stopped")
			return errors.Join(err, n.Close())
		}
	}
}

func (a *app) loadKeyPair(f serveFlags, into *atomic.Pointer[tls.Certificate]) error {
	if f.tlsCert == "" {
		return nil
	}
	certs, key, err := a.readKeyPair(f.tlsCert, f.tlsKey)
	if err != nil {
		return fmt.Errorf("loading the TLS certificate: %w", err)
	}
	into.Store(&tls.Certificate{Certificate: chain.Chain(certs).Raw(), PrivateKey: key})
	return nil
}
