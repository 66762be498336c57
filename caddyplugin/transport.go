package caddyplugin

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// Transport is reverse_proxy's HTTP transport, with all of its options, under which no request goes
// to an upstream without a fresh proof of currency. It always uses TLS. If the ctstaple app is
// configured, its own client certificate is stapled.
type Transport struct {
	Policy
	reverseproxy.HTTPTransport

	verifier  *lazyVerifier
	enforcing func() (http.RoundTripper, error)
}

// CaddyModule returns the Caddy module information.
func (*Transport) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.reverse_proxy.transport." + appName, New: func() caddy.Module { return new(Transport) }}
}

// checkHTTP turns TLS on, and refuses the options under which staples could not be checked.
func (t *Transport) checkHTTP() error {
	if t.TLS == nil {
		t.TLS = new(reverseproxy.TLSConfig)
	}
	switch {
	case t.TLS.InsecureSkipVerify:
		return errors.New("tls_insecure_skip_verify leaves no verified chain to check a staple against; use tls_trust_pool")
	case len(t.TLS.ExceptPorts) > 0:
		return errors.New("tls_except_ports would send requests with no staple; proxy to those ports with transport http")
	case slices.Contains(t.Versions, "h2c") || slices.Contains(t.Versions, "3"):
		return errors.New("staples are enforced on HTTP versions 1.1 and 2 only")
	}
	return nil
}

// Provision implements caddy.Provisioner.
func (t *Transport) Provision(ctx caddy.Context) (err error) {
	if err := t.checkHTTP(); err != nil {
		return err
	}
	t.verifier, err = t.provision(ctx)
	if err != nil {
		return err
	}
	if err := t.HTTPTransport.Provision(ctx); err != nil {
		return err
	}
	stapleClientCertificate(ctx, t.Transport.TLSClientConfig)

	// Caddy's HTTP/2 hook is tied to its own transport's pool, so the copy uses that of net/http.
	base := t.Transport.Clone()
	base.TLSNextProto = nil
	base.Protocols = new(http.Protocols)
	base.Protocols.SetHTTP1(true)
	base.Protocols.SetHTTP2(slices.Contains(t.Versions, "2"))
	t.enforcing = sync.OnceValues(func() (http.RoundTripper, error) {
		v, err := t.verifier.get()
		if err != nil {
			return nil, err
		}
		return v.Transport(base), nil
	})
	return nil
}

type getClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error)

// offer sends cert if the server can accept it, and otherwise none, as crypto/tls does with
// tls.Config.Certificates.
func offer(cert *tls.Certificate) getClientCertificate {
	return func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		if request.SupportsCertificate(cert) == nil {
			return cert, nil
		}
		return new(tls.Certificate), nil
	}
}

// stapleClientCertificate has the ctstaple app, if there is one, staple config's certificate. It looks
// for the app only at the first handshake: loaded now, the app would hook a half-provisioned HTTP app.
func stapleClientCertificate(ctx caddy.Context, config *tls.Config) {
	if config == nil || config.GetClientCertificate == nil && len(config.Certificates) == 0 {
		return
	}
	get := config.GetClientCertificate
	if get == nil {
		get = offer(&config.Certificates[0])
	}
	wrapped := sync.OnceValue(func() getClientCertificate {
		if app, err := appOf(ctx); err == nil {
			return app.stapler.WrapClient(get)
		}
		return get
	})
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) { return wrapped()(request) }
}

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	transport, err := t.enforcing()
	t.SetScheme(req)
	if err == nil && req.URL.Scheme != "https" {
		err = fmt.Errorf("an upstream reached over %s cannot show a staple", req.URL.Scheme)
	}
	if err != nil {
		if req.Body != nil {
			req.Body.Close()
		}
		return nil, err
	}
	return transport.RoundTrip(req)
}

// Cleanup implements caddy.CleanerUpper.
func (t *Transport) Cleanup() error {
	err := errors.Join(t.verifier.close(), t.HTTPTransport.Cleanup())
	if t.enforcing != nil {
		if transport, err := t.enforcing(); err == nil {
			(&http.Client{Transport: transport}).CloseIdleConnections()
		}
	}
	return err
}

var (
	_ http.RoundTripper         = (*Transport)(nil)
	_ reverseproxy.TLSTransport = (*Transport)(nil)
	_ caddy.Provisioner         = (*Transport)(nil)
	_ caddy.CleanerUpper        = (*Transport)(nil)
)
