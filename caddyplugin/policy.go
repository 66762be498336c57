package caddyplugin

import (
	"context"
	"crypto/x509"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/ctstaple/ctstaple/verifier"
)

// A Policy says which staples to demand of a peer.
type Policy struct {
	// Paths of the log.json files of the logs whose staples count.
	Logs []string `json:"logs,omitempty"`

	// How many different logs must vouch for a certificate. Default: 1.
	MinLogs int `json:"min_logs,omitempty"`

	// How old a proof may be. The default, and the limit, is each log's validity.
	MaxAge caddy.Duration `json:"max_age,omitempty"`

	// Refuse compact staples.
	RequirePresence bool `json:"require_presence,omitempty"`

	// If set, how often to fetch each log's recent revocations, which are then refused at once.
	PollRevocations caddy.Duration `json:"poll_revocations,omitempty"`

	// Log what would be refused, and let it through.
	ReportOnly bool `json:"report_only,omitempty"`
}

// verifierConfig checks and converts what the user wrote.
func (p *Policy) verifierConfig() (verifier.Config, error) {
	logs, err := loadLogs(p.Logs)
	if err != nil {
		return verifier.Config{}, err
	}
	cfg := verifier.Config{
		Logs:            logs,
		MinLogs:         p.MinLogs,
		MaxAge:          time.Duration(p.MaxAge),
		RequirePresence: p.RequirePresence,
		// The verifier below is made only to check cfg. It must refuse a negative interval, but not poll.
		PollRevocations: min(time.Duration(p.PollRevocations), 0),
	}
	if _, err := verifier.New(cfg); err != nil {
		return verifier.Config{}, err
	}

	cfg.PollRevocations = time.Duration(p.PollRevocations)
	cfg.ReportOnly = p.ReportOnly
	return cfg, nil
}

// A lazyVerifier is made when Caddy has started or at its first use, and never by "caddy validate",
// because a verifier that polls begins at once.
type lazyVerifier struct {
	cfg  verifier.Config
	once sync.Once // sets v and err
	v    *verifier.Verifier
	err  error
}

func (p *Policy) provision(ctx caddy.Context) (*lazyVerifier, error) {
	cfg, err := p.verifierConfig()
	if err != nil {
		return nil, err
	}
	logger := ctx.Slogger()
	cfg.Report = func(f verifier.Failure) {
		if f.Certificate == nil {
			logger.Warn("cannot check staples fully", "error", f.Err)
			return
		}
		logger.Warn("the peer has no acceptable staple", "refused", !p.ReportOnly, "host", f.Host,
			"subject", f.Certificate.Subject.String(), "serial", f.Certificate.SerialNumber.Text(16), "error", f.Err)
	}

	events, err := loadApp[*caddyevents.App](ctx.App, "events")
	if err != nil {
		return nil, err
	}
	lazy := &lazyVerifier{cfg: cfg}
	return lazy, events.On("started", lazy)
}

func (l *lazyVerifier) get() (*verifier.Verifier, error) {
	l.once.Do(func() { l.v, l.err = verifier.New(l.cfg) })
	return l.v, l.err
}

// Handle implements caddyevents.Handler.
func (l *lazyVerifier) Handle(context.Context, caddy.Event) error {
	_, err := l.get()
	return err
}

// close stops the polling. The verifier goes on working, for connections that are draining.
func (l *lazyVerifier) close() error {
	if l == nil {
		return nil
	}
	l.once.Do(func() {
		l.cfg.PollRevocations = 0
		l.v, l.err = verifier.New(l.cfg)
	})
	if l.err != nil {
		return l.err
	}
	return l.v.Close()
}

// ClientVerifier refuses a client certificate that has no fresh proof of currency in the X.509
// carrier. The certificate must also verify against client_auth's trust pool.
type ClientVerifier struct {
	Policy
	verifier *lazyVerifier
}

// CaddyModule returns the Caddy module information.
func (*ClientVerifier) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "tls.client_auth.verifier." + appName, New: func() caddy.Module { return new(ClientVerifier) }}
}

// Provision implements caddy.Provisioner.
func (c *ClientVerifier) Provision(ctx caddy.Context) (err error) {
	c.verifier, err = c.provision(ctx)
	return err
}

// Cleanup implements caddy.CleanerUpper.
func (c *ClientVerifier) Cleanup() error { return c.verifier.close() }

// VerifyClientCertificate implements caddytls.ClientCertificateVerifier. Caddy calls it on every
// handshake with a client certificate, and does not resume such sessions.
func (c *ClientVerifier) VerifyClientCertificate(rawCerts [][]byte, verifiedChains [][]*x509.Certificate) error {
	v, err := c.verifier.get()
	if err != nil {
		return err
	}
	return v.VerifyPeerCertificate(rawCerts, verifiedChains)
}

var (
	_ caddytls.ClientCertificateVerifier = (*ClientVerifier)(nil)
	_ caddy.Provisioner                  = (*ClientVerifier)(nil)
	_ caddy.CleanerUpper                 = (*ClientVerifier)(nil)
)
