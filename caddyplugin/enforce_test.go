package caddyplugin

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func (r *rig) rootFile() string { return tlstest.WritePEM(r.t, "CERTIFICATE", r.Root().Raw) }

func (r *rig) proxy(upstream string, options ...string) string {
	return fmt.Sprintf("reverse_proxy %s {\ntransport ctstaple {\nlog %s\ntls_trust_pool file {\npem_file %s\n}\n%s\n}\n}",
		upstream, r.File(), r.rootFile(), strings.Join(options, "\n"))
}

// An upstream counts its requests, and keeps the HTTP version of the last.
type upstream struct {
	addr              string
	requests, version atomic.Int32
}

func newUpstream(t *testing.T, config *tls.Config) *upstream {
	u := new(upstream)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		u.requests.Add(1)
		u.version.Store(int32(req.ProtoMajor))
	}))
	server.TLS = config
	server.EnableHTTP2 = true
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	config.NextProtos = []string{"h2", "http/1.1"}
	server.StartTLS()
	t.Cleanup(server.Close)
	u.addr = server.Listener.Addr().String()
	return u
}

func serving(cert tls.Certificate) *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{cert}}
}

func (r *rig) passes(client *tls.Config) bool {
	_, err := tlstest.Get(r.addr, client)
	return err == nil
}

func TestUpstreamsAreEnforced(t *testing.T) {
	r := newRig(t)
	front := r.files(r.Issue("site.example"))
	client := r.client("site.example")
	for _, c := range []struct {
		options string
		version int32
	}{{"", 2}, {"versions 1.1", 1}, {"tls_server_name {http.request.host}", 2}} {
		cert := r.Issue("127.0.0.1", "site.example")
		bare := newUpstream(t, serving(cert))
		stapled := newUpstream(t, serving(r.Staple(cert, x509ext.TLS)))

		r.load("", site("site.example", front, r.proxy(bare.addr, c.options)))
		if r.passes(client) || bare.requests.Load() != 0 {
			t.Errorf("%q: an upstream with no staple got a request", c.options)
		}
		r.load("", site("site.example", front, r.proxy("https://"+bare.addr, c.options, "report_only")))
		if !r.passes(client) || !strings.Contains(r.output(), `"refused":false`) {
			t.Errorf("%q: report_only refused, or did not report", c.options)
		}
		r.load("", site("site.example", front, r.proxy(stapled.addr, c.options, "poll_revocations 50ms", "max_age 1h", "require_presence")))
		if !r.passes(client) || stapled.version.Load() != c.version {
			t.Errorf("%q: a stapled upstream was refused, or reached over HTTP/%d", c.options, stapled.version.Load())
		}
		// The connection is in the pool now, and its staple has an hour left.
		r.Revoke(cert)
		tlstest.Eventually(t, "the revocation to bite", func() bool { return !r.passes(client) })
	}
	if !strings.Contains(r.output(), verifier.ErrRevoked.Error()) {
		t.Error("the reason is not in Caddy's log")
	}
}

func TestProxyStaplesItsClientCertificate(t *testing.T) {
	r := newRig(t)
	config := serving(r.Staple(r.Issue("127.0.0.1"), x509ext.X509))
	config.ClientCAs = r.Roots()
	backend := newUpstream(t, r.verifier(verifier.Config{}).ServerTLSConfig(config))
	chain, key := tlstest.WriteKeyPair(t, r.Issue("spiffe://example.org/proxy"))
	sites := site("site.example", r.files(r.Issue("site.example")), r.proxy(backend.addr, "tls_client_auth "+chain+" "+key))
	for globals, want := range map[string]bool{"": false, r.plugin("wait 1m"): true} {
		r.load(globals, sites)
		if r.passes(r.client("site.example")) != want {
			t.Errorf("with %q, accepted is not %v", globals, want)
		}
	}
}

func TestClientCertificatesAreEnforced(t *testing.T) {
	r := newRig(t)
	r.load("", site("site.example", fmt.Sprintf("%s {\nclient_auth {\ntrust_pool file %s\nverifier ctstaple {\nlog %s\npoll_revocations 50ms\n}\n}\n}",
		r.files(r.Issue("site.example")), r.rootFile(), r.File())))
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		cert := r.Issue("spiffe://example.org/billing")
		client := r.client("site.example")
		client.MaxVersion = version
		client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		for _, certs := range [][]tls.Certificate{nil, {cert}} {
			client.Certificates = certs
			if r.passes(client) {
				t.Errorf("a client with %d certificates and no staple was accepted", len(certs))
			}
		}
		client.Certificates = []tls.Certificate{r.Staple(cert, x509ext.X509)}
		if !r.passes(client) {
			t.Error("a stapled client was refused")
		}
		r.Revoke(cert)
		tlstest.Eventually(t, "the revocation to bite", func() bool { return !r.passes(client) })
	}
}
