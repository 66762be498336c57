package caddyplugin

import (
	"bytes"
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// A remoteIssuer posts each request for a certificate to a URL, so that a test can count, delay and refuse orders.
type remoteIssuer struct{ URL string }

func init() { caddy.RegisterModule(new(remoteIssuer)) }

func (*remoteIssuer) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "tls.issuance.remote", New: func() caddy.Module { return new(remoteIssuer) }}
}

func (i *remoteIssuer) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if !d.AllArgs(&i.URL) {
		return d.ArgErr()
	}
	return nil
}

func (*remoteIssuer) IssuerKey() string { return "remote" }

func (i *remoteIssuer) Issue(ctx context.Context, csr *x509.CertificateRequest) (*certmagic.IssuedCertificate, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, i.URL, bytes.NewReader(csr.Raw))
	if err != nil {
		return nil, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the CA says: %s", body)
	}
	return &certmagic.IssuedCertificate{Certificate: body}, err
}

type publicOnly struct {
	crypto.Signer
	key crypto.PublicKey
}

func (p publicOnly) Public() crypto.PublicKey { return p.key }

// A world is what is outside the Caddy servers of a test: their CA and their "ask" endpoint.
type world struct {
	url string

	mu      sync.Mutex // guards the rest
	delay   time.Duration
	broken  bool
	refused map[string]bool // by "ask"
	granted map[request]int // how often "ask" has said yes
	orders  map[request]int
}

// A request is for one name, from one server.
type request struct{ server, name string }

func newWorld(r *rig) *world {
	w := &world{refused: map[string]bool{}, granted: map[request]int{}, orders: map[request]int{}}
	mux := http.NewServeMux()
	mux.HandleFunc("/ask/{server}", w.serveAsk)
	mux.HandleFunc("/order/{server}", func(out http.ResponseWriter, req *http.Request) { w.serveOrder(r, out, req) })
	server := httptest.NewServer(mux)
	r.t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	w.url = server.URL
	return w
}

func (w *world) with(use func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	use()
}

func (w *world) serveAsk(out http.ResponseWriter, req *http.Request) {
	w.mu.Lock()
	defer w.mu.Unlock()
	name := req.FormValue("domain")
	if w.refused[name] {
		out.WriteHeader(http.StatusForbidden)
		return
	}
	w.granted[request{req.PathValue("server"), name}]++
}

func (w *world) serveOrder(r *rig, out http.ResponseWriter, req *http.Request) {
	body, _ := io.ReadAll(req.Body) // a request that is cut short does not parse
	csr, err := x509.ParseCertificateRequest(body)
	if err != nil {
		http.Error(out, err.Error(), http.StatusBadRequest)
		return
	}
	var delay time.Duration
	var broken bool
	w.with(func() {
		w.orders[request{req.PathValue("server"), csr.DNSNames[0]}]++
		delay = w.delay
		broken = w.broken
	})
	if broken {
		http.Error(out, "closed for the day", http.StatusServiceUnavailable)
		return
	}

	select {
	case <-time.After(delay):
	case <-req.Context().Done():
		return
	}
	template := &x509.Certificate{DNSNames: csr.DNSNames, NotBefore: time.Now().Add(-time.Minute), NotAfter: time.Now().Add(240 * time.Hour)}
	_, _ = out.Write(certfile.EncodeChain(r.IssueFrom(template, publicOnly{key: csr.PublicKey}).Certificate))
}

// ordered returns how many orders a server has placed for a name.
func (w *world) ordered(r *rig, name string) (n int) {
	w.with(func() { n = w.orders[request{port(r.addr), name}] })
	return n
}

// globals returns the options of a server that staples, and learns of a revocation at once.
func (w *world) globals(r *rig) string {
	return r.plugin("refresh_interval 50ms") + "on_demand_tls {\nask " + w.url + "/ask/" + port(r.addr) + "\n}\n"
}

// site returns a site whose certificate is from the world's CA.
func (w *world) site(r *rig, address string, tlsOptions ...string) string {
	options := "issuer remote " + w.url + "/order/" + port(r.addr) + "\n"
	for _, option := range tlsOptions {
		options += option + "\n"
	}
	return site(address, "tls {\n"+options+"}")
}

// siteFile returns the path of a file that Caddy stores for a certificate of the world's CA.
func (r *rig) siteFile(name, extension string) string {
	return filepath.Join(r.dir, "storage", "certificates", "remote", name, name+extension)
}

func (r *rig) deleteSite(name string) { check(r.t, os.RemoveAll(filepath.Dir(r.siteFile(name, "")))) }

// served returns the chain that a client that does not enforce gets, or false if the handshake fails.
func (r *rig) served(name string) (tls.Certificate, bool) {
	state, _ := tlstest.Get(r.addr, r.client(name))
	if state == nil {
		return tls.Certificate{}, false
	}
	return tls.Certificate{Certificate: chain.Chain(state.VerifiedChains[0]).Raw(), Leaf: state.PeerCertificates[0]}, true
}

// servesGood reports whether an enforcing client gets a certificate that is current in the log.
func (r *rig) servesGood(v *verifier.Verifier, name string) bool {
	state, _ := tlstest.Get(r.addr, v.TLSConfig(r.client(name)))
	return state != nil && r.Status(tls.Certificate{Certificate: chain.Chain(state.VerifiedChains[0]).Raw()}) == proof.Current
}

func (r *rig) awaitGood(name string) {
	r.t.Helper()
	v := r.verifier(verifier.Config{})
	tlstest.Eventually(r.t, "a good certificate for "+name, func() bool { return r.servesGood(v, name) })
}

// post sends the admin endpoint a request, and returns its status and its answer. It may have to try
// again, because Caddy replaces that endpoint at each load.
func (r *rig) post(path string, body []byte) (status int, answer string) {
	r.t.Helper()
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	tlstest.Eventually(r.t, "the admin endpoint", func() bool {
		req, err := http.NewRequest(http.MethodPost, "http://"+r.admin+path, bytes.NewReader(body))
		check(r.t, err)
		req.Header.Set("Content-Type", "application/json")
		req.Header.Set("Cache-Control", "must-revalidate") // as "caddy reload --force" does
		resp, err := client.Do(req)
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		text, err := io.ReadAll(resp.Body)
		status = resp.StatusCode
		answer = string(text)
		return err == nil
	})
	return status, answer
}

func newWorldRig(t *testing.T) (*world, *rig) {
	r := newRig(t)
	return newWorld(r), r
}
