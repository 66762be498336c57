package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/net/idna"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/verifier"
)

type checkOptions struct {
	policy  verifier.Config
	roots   string
	connect string
	timeout time.Duration
	askLogs bool
}

func (a *app) checkCommand() *cobra.Command {
	var o checkOptions
	cmd := &cobra.Command{
		Use:   "check URL",
		Short: "Connect to a server and explain whether a verifier accepts it",
		Long: `Connect to a server and explain whether a verifier accepts it.

URL may also be a host, with or without a port. The command makes one TLS
handshake, through $HTTPS_PROXY if that is set, and sends no request. It does
not contact the logs unless --ask-logs is given.

Exit status 1 means that the server's chain or its staples are refused.`,
		Example: `  ctstaple check --log log.json https://example.com
  ctstaple check --log log.json --ask-logs --connect 192.0.2.7:443 example.com`,
		Args: oneArg("the server's URL"),
		RunE: func(cmd *cobra.Command, args []string) error { return a.check(cmd.Context(), args[0], o) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.roots, "roots", "", "`file` with the roots to trust (default the system's)")
	flags.DurationVar(&o.policy.MaxAge, "max-age", 0, "refuse proofs older than this (default each log's validity)")
	flags.IntVar(&o.policy.MinLogs, "min-logs", 1, "how many of the logs must vouch for the certificate")
	flags.BoolVar(&o.policy.RequirePresence, "require-presence", false, "refuse compact staples")
	flags.StringVar(&o.connect, "connect", "", "dial this `host:port` directly, to check one server of several")
	flags.DurationVar(&o.timeout, "timeout", 15*time.Second, "how long the handshake may take")
	flags.BoolVar(&o.askLogs, "ask-logs", false, "also ask each log for the certificate's present status")
	return cmd
}

func (a *app) check(ctx context.Context, target string, o checkOptions) error {
	addr, err := checkAddress(target)
	if err != nil {
		return err
	}
	if o.policy.Logs, err = a.logs(); err != nil {
		return err
	}
	if err := o.validate(); err != nil {
		return err
	}
	v, err := verifier.New(o.policy)
	if err != nil {
		return err
	}
	defer v.Close()
	roots, err := a.checkRoots(o.roots)
	if err != nil {
		return err
	}

	var r checkResult
	cs, err := o.handshake(ctx, addr, roots)
	if invalid, ok := errors.AsType[*tls.CertificateVerificationError](err); ok && !isProxyError(err) {
		r = invalidChainResult(addr, invalid)
	} else if err != nil {
		return fmt.Errorf("no TLS handshake with %s: %w", addr, err)
	} else {
		verdict, err := v.Check(cs)
		if r = newCheckResult(addr, cs, verdict, err, time.Now()); o.askLogs {
			for _, log := range o.policy.Logs {
				r.addStatus(ctx, logclient.New(log, logclient.Config{}), cs.VerifiedChains[0])
			}
		}
	}
	if err := a.print(r); err != nil || r.Accepted {
		return err
	}
	return errNo
}

func (o checkOptions) validate() error {
	switch {
	case o.policy.MaxAge < 0:
		return errors.New("--max-age must not be negative")
	case o.timeout <= 0:
		return errors.New("--timeout must be positive")
	case o.policy.MinLogs < 1 || o.policy.MinLogs > len(o.policy.Logs):
		return fmt.Errorf("--min-logs must be from 1 to the number of logs given, %d", len(o.policy.Logs))
	}
	return nil
}

// checkAddress returns the host and port that target names.
func checkAddress(target string) (string, error) {
	text := target
	if strings.Contains(text, ":") && net.ParseIP(text) != nil {
		text = "[" + text + "]"
	}
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" {
		return "", fmt.Errorf("%q is not a URL or a host", target)
	}
	if u.Scheme != "https" {
		return "", fmt.Errorf("staples travel in TLS, so the URL must start with https://, not %s://", u.Scheme)
	}
	host := u.Hostname()
	if ascii, err := idna.Lookup.ToASCII(host); err == nil {
		host = ascii
	}
	return net.JoinHostPort(host, cmp.Or(u.Port(), "443")), nil
}

// checkRoots returns nil, which means the system's roots, if there is no file.
func (a *app) checkRoots(path string) (pool *x509.CertPool, err error) {
	if path == "" {
		return nil, nil
	}
	roots, err := a.readRoots(path)
	pool = x509.NewCertPool()
	for _, root := range roots {
		pool.AddCert(root)
	}
	return pool, err
}

// handshake goes through net/http for its proxy support.
func (o checkOptions) handshake(ctx context.Context, addr string, roots *x509.CertPool) (tls.ConnectionState, error) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}
	if o.connect != "" {
		transport.Proxy = nil
		transport.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, o.connect)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, o.timeout)
	defer cancel()
	var last tls.ConnectionState // a proxy's handshake comes before the server's
	trace := &httptrace.ClientTrace{TLSHandshakeDone: func(cs tls.ConnectionState, _ error) { last = cs }}
	conn, err := transport.NewClientConn(httptrace.WithClientTrace(ctx, trace), "https", addr)
	if err != nil {
		return last, err
	}
	_ = conn.Close() // the handshake is all that was wanted
	return last, nil
}

func isProxyError(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "proxyconnect"
}
