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

	"github.com/ctstaple/ctstaple/verifier"
)

// Transport is reverse_proxy's HTTP transport, with all of its options, under which no request goes
// to an upstream without a fresh proof of currency. It always uses TLS. If the ctstaple app is
// configured, its own client certificate is stapled.
type Transport struct {
	Policy
	reverseproxy.HTTPTransport

	enforcing *onDemand[http.RoundTripper]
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
func (t *Transport) Provision(ctx caddy.Context) error {
	if err := t.checkHTTP(); err != nil {
		return err
	}
	spec, err := newVerifierSpec(ctx, &t.Policy)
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
	t.enforcing, err = newOnDemand(ctx, func() (http.RoundTripper, func(), error) {
		v, release, err := spec.open()
		if err != nil {
			return nil, nil, err
		}
		client := &http.Client{Transport: v.Transport(base)}
		return client.Transport, func() {
			client.CloseIdleConnections()
			release()
		}, nil
	})
	return err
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
	t.SetScheme(req)
	if req.URL.Scheme != "https" {
		return notSent(req, fmt.Errorf("an upstream reached over %s cannot show a staple", req.URL.Scheme))
	}
	transport, done, err := t.enforcing.use()
	if err != nil {
		return notSent(req, err)
	}

	resp, err := transport.RoundTrip(req)
	if err == nil && t.Disconnect {
		resp.Body = callOnClose(resp.Body, done) // a stream is watched past a reload
		return resp, nil
	}
	done()
	if errors.Is(err, verifier.ErrNotSent) {
		return nil, dialError{err}
	}
	return resp, err
}

// notSent fails a request as a RoundTripper must.
func notSent(req *http.Request, err error) (*http.Response, error) {
	if req.Body != nil {
		req.Body.Close()
	}
	return nil, dialError{err}
}

// A dialError lets the load balancer send a request elsewhere whatever its method, which it does
// only after a reverseproxy.DialError. That type alone would hide the cause from errors.Is.
type dialError struct{ error }

func (e dialError) Unwrap() []error { return []error{e.error, reverseproxy.NewDialError(e.error)} }

// Cleanup implements caddy.CleanerUpper.
func (t *Transport) Cleanup() error {
	t.enforcing.unload()
	return t.HTTPTransport.Cleanup()
}

var (
	_ http.RoundTripper         = (*Transport)(nil)
	_ reverseproxy.TLSTransport = (*Transport)(nil)
	_ caddy.Provisioner         = (*Transport)(nil)
	_ caddy.CleanerUpper        = (*Transport)(nil)
)
