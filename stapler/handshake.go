package stapler

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/tls"
	"fmt"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/x509ext"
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
func (s *Stapler) Wrap(get func(*tls.ClientHelloInfo) (*tls.Certificate, error)) func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		certificate, err := get(hello)
		if err != nil || len(hello.SupportedProtos) == 1 && hello.SupportedProtos[0] == challengeProtocol {
			return certificate, err
		}
		return s.attach(hello.Context(), certificate, asksForStaples(hello)), nil
	}
}

// WrapClient is [Stapler.Wrap] for tls.Config.GetClientCertificate. Every server gets the staples,
// except that TLS 1.2 has no room for a client's [x509ext.TLS] carrier.
func (s *Stapler) WrapClient(get func(*tls.CertificateRequestInfo) (*tls.Certificate, error)) func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	return func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		certificate, err := get(request)
		if err != nil {
			return certificate, err
		}
		return s.attach(request.Context(), certificate, true), nil
	}
}

func asksForStaples(hello *tls.ClientHelloInfo) bool {
	return slices.Contains(hello.Extensions, extensionSCT)
}

func (s *Stapler) attach(ctx context.Context, certificate *tls.Certificate, asked bool) *tls.Certificate {
	if certificate == nil || len(certificate.Certificate) == 0 {
		return certificate
	}
	c := s.track(certificate.Certificate)
	if c == nil {
		return certificate
	}
	c.touch()
	if successor := c.successor.Load(); successor != nil {
		return s.attach(ctx, successor, asked)
	}
	if !asked || c.ignored() {
		return certificate
	}
	b := c.bundle.Load()
	if !b.valid(s.cfg.Now()) {
		s.await(ctx, c)
		if b = c.bundle.Load(); !b.valid(s.cfg.Now()) {
			return certificate
		}
	}
	last := c.served.Load()
	if last == nil || last.bundle != b || !last.madeFrom(certificate) {
		last = newServed(certificate, b)
		c.served.Store(last)
	}
	return &last.stapled
}

// A served is a stapled certificate, kept for as long as what it was made from stays the same.
type served struct {
	bundle  *bundle
	scts    [][]byte // the caller's
	stapled tls.Certificate
}

func newServed(certificate *tls.Certificate, b *bundle) *served {
	v := &served{bundle: b, scts: slices.Clone(certificate.SignedCertificateTimestamps), stapled: *certificate}
	v.stapled.Certificate = withoutCarriers(certificate.Certificate)
	if b.carrier != nil {
		v.stapled.Certificate = append(v.stapled.Certificate, b.carrier)
	}
	kept := slices.DeleteFunc(slices.Clone(v.scts), func(sct []byte) bool {
		_, isCarrier := x509ext.FromSCT(sct)
		return isCarrier || slices.ContainsFunc(b.scts, func(ours []byte) bool { return bytes.Equal(ours, sct) })
	})
	v.stapled.SignedCertificateTimestamps = slices.Concat(kept, b.scts)
	return v
}

// madeFrom compares what can change under one chain.
func (v *served) madeFrom(c *tls.Certificate) bool {
	return bytes.Equal(v.stapled.OCSPStaple, c.OCSPStaple) &&
		slices.EqualFunc(v.scts, c.SignedCertificateTimestamps, bytes.Equal) &&
		slices.Equal(v.stapled.SupportedSignatureAlgorithms, c.SupportedSignatureAlgorithms) &&
		sameKey(v.stapled.PrivateKey, c.PrivateKey)
}

// sameKey tells two handles on one key apart, since the older may have been closed.
func sameKey(a, b crypto.PrivateKey) bool {
	if a, ok := a.(ed25519.PrivateKey); ok {
		b, ok := b.(ed25519.PrivateKey)
		return ok && len(a) > 0 && len(b) > 0 && &a[0] == &b[0]
	}
	// Comparing a struct that holds a slice would panic.
	return a != nil && (reflect.TypeOf(a).Kind() == reflect.Pointer || reflect.ValueOf(a).Comparable()) && a == b
}

// A hold is the one wait that all handshakes for a certificate with no staple share. There is no
// other until the certificate has had a staple again.
type hold struct {
	done chan struct{}
	over atomic.Bool // spares later handshakes the channel's lock
}

func (s *Stapler) await(ctx context.Context, c *cert) {
	h := c.hold.Load()
	for h == nil {
		h = s.startHold(c)
	}
	if h.over.Load() || s.cfg.Wait < 0 {
		return
	}
	if ctx == nil { // a ClientHelloInfo that crypto/tls did not make
		ctx = context.Background()
	}
	select {
	case <-h.done:
	case <-ctx.Done():
	}
}

// startHold returns nil if another handshake's hold has come and gone meanwhile.
func (s *Stapler) startHold(c *cert) *hold {
	h := &hold{done: make(chan struct{})}
	if !c.hold.CompareAndSwap(nil, h) {
		return c.hold.Load()
	}
	if !s.spawn(func() { s.hurry(c); s.release(c, h) }) {
		h.end()
	}
	return h
}

func (h *hold) end() {
	h.over.Store(true)
	close(h.done)
}

func (s *Stapler) release(c *cert, h *hold) {
	if c.bundle.Load().valid(s.cfg.Now()) {
		c.hold.CompareAndSwap(h, nil)
	}
	h.end()
	s.update(c)
}

// hurry puts c ahead of the routine work, and returns when it has a staple or none is to be had soon.
func (s *Stapler) hurry(c *cert) {
	if !c.isLoaded() {
		s.spawn(func() { s.syncStorage(s.ctx, c) })
	}
	for _, src := range s.sources {
		src.hurry(c)
	}
	timeout := time.NewTimer(s.cfg.Wait)
	defer timeout.Stop()
	for s.worthWaiting(c) {
		select {
		case <-c.changed:
		case <-s.ctx.Done():
			return
		case <-timeout.C:
			s.giveUp(c)
			return
		}
	}
}

func (s *Stapler) worthWaiting(c *cert) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := s.cfg.Now()
	if _, final := c.finalState(now); final || s.cfg.Wait < 0 || c.bundle.Load().valid(now) {
		return false
	}
	return s.expecting(c, now) || slices.ContainsFunc(c.slots, func(sl slot) bool { return sl.valid(now) })
}

// giveUp counts the logs that kept a handshake waiting as down, so that they hold no other.
func (s *Stapler) giveUp(c *cert) {
	for i, src := range s.sources {
		if sl := c.slot(i); src.owes(&sl, s.cfg.Now()) && src.failure() == nil {
			src.markDown(fmt.Errorf("no staple within %v", s.cfg.Wait))
		}
	}
	s.publish(c, false)
}
