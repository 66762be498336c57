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
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

type checkCommand struct {
	in  *input
	out *output

	policy  verifier.Config
	roots   string
	connect string
	timeout time.Duration
	askLogs bool
}

func newCheckCommand(in *input, out *output) *cobra.Command {
	c := &checkCommand{in: in, out: out}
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
		RunE: c.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&c.roots, "roots", "", "`file` with the roots to trust (default the system's)")
	flags.DurationVar(&c.policy.MaxAge, "max-age", 0, "refuse proofs older than this (default each log's validity)")
	flags.IntVar(&c.policy.MinLogs, "min-logs", 1, "how many of the logs must vouch for the certificate")
	flags.BoolVar(&c.policy.RequirePresence, "require-presence", false, "refuse compact staples")
	flags.StringVar(&c.connect, "connect", "", "dial this `host:port` directly, to check one server of several")
	flags.DurationVar(&c.timeout, "timeout", 15*time.Second, "how long the handshake may take")
	in.addCommitteeFlag(cmd, "require its cosignature")
	flags.BoolVar(&c.askLogs, "ask-logs", false, "also ask each log for the certificate's present status")
	return cmd
}

func (c *checkCommand) run(cmd *cobra.Command, args []string) error {
	addr, err := checkAddress(args[0])
	if err != nil {
		return err
	}
	c.policy.Logs, err = c.in.logs()
	if err != nil {
		return err
	}
	c.policy.Committees, err = c.in.committees()
	if err != nil {
		return err
	}
	if err := c.validate(); err != nil {
		return err
	}
	v, err := verifier.New(c.policy)
	if err != nil {
		return err
	}
	defer v.Close()
	roots, err := c.rootPool()
	if err != nil {
		return err
	}

	state, err := c.handshake(cmd.Context(), addr, roots)
	if invalid, ok := errors.AsType[*tls.CertificateVerificationError](err); ok && !isProxyError(err) {
		return c.out.answer(invalidChainResult(addr, invalid), false)
	}
	if err != nil {
		return fmt.Errorf("no TLS handshake with %s: %w", addr, err)
	}

	verdict, refusal := v.Check(state)
	r := newCheckResult(addr, state, verdict, refusal)
	if c.askLogs {
		for _, log := range c.policy.Logs {
			id, status, err := askStatus(cmd.Context(), c.in.client(log), state.VerifiedChains[0])
			r.ID = cmp.Or(id, r.ID)
			r.addStatus(log.URL(), status, err)
		}
	}
	return c.out.answer(r, r.Accepted)
}

func (c *checkCommand) validate() error {
	switch {
	case c.policy.MaxAge < 0:
		return errors.New("--max-age must not be negative")
	case c.timeout <= 0:
		return errors.New("--timeout must be positive")
	case c.policy.MinLogs < 1 || c.policy.MinLogs > len(c.policy.Logs):
		return fmt.Errorf("--min-logs must be from 1 to the number of logs given, %d", len(c.policy.Logs))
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

// rootPool returns the roots of --roots, or nil, which means the system's.
func (c *checkCommand) rootPool() (*x509.CertPool, error) {
	if c.roots == "" {
		return nil, nil
	}
	roots, err := c.in.readRoots(c.roots)
	if err != nil {
		return nil, err
	}

	pool := x509.NewCertPool()
	for _, root := range roots {
		pool.AddCert(root)
	}
	return pool, nil
}

// handshake makes one TLS handshake with addr. It goes through net/http, which knows about proxies.
func (c *checkCommand) handshake(ctx context.Context, addr string, roots *x509.CertPool) (tls.ConnectionState, error) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}
	if c.connect != "" {
		transport.Proxy = nil
		transport.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, c.connect)
		}
	}

	ctx, cancel := context.WithTimeout(ctx, c.timeout)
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

// askStatus asks a log for the present status of a chain's certificate. It returns the certificate's
// ID once that is known, even with an error.
func askStatus(ctx context.Context, client *logclient.Client, chain []*x509.Certificate) (proof.CertID, proof.Status, error) {
	cert, err := client.Identify(ctx, chain)
	if err != nil {
		return proof.CertID{}, proof.Unknown, err
	}
	proofs, err := client.Status(ctx, cert)
	if err != nil {
		return cert.ID, proof.Unknown, err
	}
	return cert.ID, proofs.Status, nil
}
