package caddyplugin

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
)

// A handshake here would wait an hour for its staple, so only a fetch that does not wait gets through.
func TestLogServedThroughTheSameCaddy(t *testing.T) {
	r := newRig(t)
	rootsFile := filepath.Join(r.dir, "log-roots.pem")
	check(t, os.WriteFile(rootsFile, certfile.EncodeChain(chain.Chain(r.roots).Raw()), 0o600))

	description, err := os.ReadFile(r.File())
	check(t, err)
	logFile := filepath.Join(r.dir, "log.json")
	check(t, os.WriteFile(logFile, []byte(strings.Replace(string(description), r.Identity().URL(), "https://"+r.addr, 1)), 0o600))

	r.load("ctstaple {\nlog "+logFile+"\nlog_roots "+rootsFile+"\nwait 1h\n}",
		site("127.0.0.1", r.files(r.Issue("127.0.0.1")), "reverse_proxy "+r.Identity().URL()),
		site("site.example", r.files(r.Issue("site.example"))))
	r.visit("site.example", nil)
	r.await("127.0.0.1 stapled", "site.example stapled")
	if failures := r.metric("fetch_failures_total"); failures != 0 {
		t.Errorf("%v fetches failed", failures)
	}
}

func TestVerifierTrustsLogRoots(t *testing.T) {
	r := newRig(t)
	server := httptest.NewTLSServer(http.NotFoundHandler())
	defer server.Close()
	rootsFile := filepath.Join(r.dir, "log-roots.pem")
	check(t, os.WriteFile(rootsFile, certfile.EncodeChain([][]byte{server.Certificate().Raw}), 0o600))

	var c ClientVerifier
	check(t, c.UnmarshalCaddyfile(caddyfile.NewTestDispenser("ctstaple {\nlog "+r.File()+"\nlog_roots "+rootsFile+"\n}")))
	cfg, err := c.verifierConfig()
	check(t, err)
	resp, err := cfg.HTTPClient.Get(server.URL)
	check(t, err)
	resp.Body.Close()

	err = new(ClientVerifier).UnmarshalCaddyfile(caddyfile.NewTestDispenser("ctstaple {\nlog " + r.File() + "\nlog_roots " + r.File() + "\n}"))
	if err == nil || !strings.Contains(err.Error(), "not PEM") {
		t.Errorf("with a file that holds no root: %v", err)
	}
}
