package stapler

import (
	"context"
	"crypto/tls"
	"slices"
)

const (
	extensionSCT      = 18           // RFC 6962, section 3.3.1
	challengeProtocol = "acme-tls/1" // RFC 8737
)

// Wrap returns a tls.Config.GetCertificate that staples whatever get returns. It never changes
// that certificate, but returns a copy, which the caller must not change either.
//
// Staples go only to clients that ask for signed certificate timestamps, as Go and browsers do.
// Other clients, and TLS-ALPN challenges, get the certificate as it is.
//
// What crypto/tls serves from tls.Config.Certificates does not pass through here, and is not
// stapled. That is every certificate if get is nil. [Stapler.TLSConfig] covers those too.
func (s *Stapler) Wrap(get func(*tls.ClientHelloInfo) (*tls.Certificate, error)) func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if get == nil {
		s.attacher.cfg.Logger.Warn("Wrap was given no GetCertificate, so it staples nothing; use Stapler.TLSConfig")
		return func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return nil, nil }
	}
	return func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		certificate, err := get(hello)
		if err != nil || len(hello.SupportedProtos) == 1 && hello.SupportedProtos[0] == challengeProtocol {
			return certificate, err
		}
		return s.attacher.attach(hello.Context(), certificate, demandOf(hello)), nil
	}
}

// WrapClient is [Stapler.Wrap] for tls.Config.GetClientCertificate. Every server gets the staples,
// except that TLS 1.2 has no room for a client's [x509ext.TLS] carrier.
func (s *Stapler) WrapClient(get func(*tls.CertificateRequestInfo) (*tls.Certificate, error)) func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	if get == nil {
		s.attacher.cfg.Logger.Warn("WrapClient was given no GetClientCertificate, so it staples nothing; use Stapler.TLSConfig")
		return nil // any function would hide tls.Config.Certificates
	}
	return func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		certificate, err := get(request)
		if err != nil {
			return certificate, err
		}
		return s.attacher.attach(request.Context(), certificate, awaitStaples), nil
	}
}

// A demand is what the peer of a handshake gets.
type demand uint8

const (
	noStaples    demand = iota
	readyStaples        // those that there are
	awaitStaples        // if there are none, the handshake waits for them
)

func demandOf(hello *tls.ClientHelloInfo) demand {
	switch {
	case !asksForStaples(hello):
		return noStaples
	case isFetch(hello):
		return readyStaples
	}
	return awaitStaples
}

func asksForStaples(hello *tls.ClientHelloInfo) bool {
	return slices.Contains(hello.Extensions, extensionSCT)
}

// An attacher adds published staples to the certificates of handshakes. While a certificate has a
// valid staple, that takes no lock and allocates nothing.
type attacher struct {
	cfg    *Config
	tasks  *tasks
	keeper *keeper
}

// attach returns what to send in place of certificate: its successor if it has been replaced, and
// with staples if the peer asked for them and there are any.
func (a *attacher) attach(ctx context.Context, certificate *tls.Certificate, peer demand) *tls.Certificate {
	if certificate == nil || len(certificate.Certificate) == 0 {
		return certificate
	}
	c := a.keeper.track(certificate.Certificate)
	if c == nil {
		return certificate
	}
	c.usage.touch()
	if successor := c.replacement.successor.Load(); successor != nil {
		return a.attach(ctx, successor, peer)
	}
	if peer == noStaples || c.ignored() {
		return certificate
	}

	b := c.published.bundle.Load()
	if !b.valid(a.cfg.Now()) {
		if peer == awaitStaples {
			a.await(ctx, c)
		}
		b = c.published.bundle.Load()
		if !b.valid(a.cfg.Now()) {
			return certificate
		}
	}

	last := c.attached.Load()
	if last == nil || last.bundle != b || !last.madeFrom(certificate) {
		last = newStapledCopy(certificate, b)
		c.attached.Store(last)
	}
	return &last.stapled
}

// await has c fetched urgently, and blocks the handshake until the shared wait for that is over.
func (a *attacher) await(ctx context.Context, c *cert) {
	w, first := c.published.wait.join()
	if first {
		started := a.tasks.spawn(func() { a.runWait(c, w) })
		if !started {
			w.end()
		}
	}
	if w.over.Load() || a.cfg.Wait < 0 {
		return
	}

	if ctx == nil { // a ClientHelloInfo that crypto/tls did not make
		ctx = context.Background()
	}
	select {
	case <-w.done:
	case <-ctx.Done():
	}
}

func (a *attacher) runWait(c *cert, w *sharedWait) {
	a.keeper.fetchUrgently(c)
	if c.published.bundle.Load().valid(a.cfg.Now()) {
		c.published.wait.remove(w)
	}
	w.end()
	a.keeper.update(c)
}
