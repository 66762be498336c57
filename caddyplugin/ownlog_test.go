package caddyplugin

import (
	"crypto/tls"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

// A handshake here would wait an hour for its staple, so only a fetch that does not wait gets through.
func TestLogServedThroughTheSameCaddy(t *testing.T) {
	r := newRig(t)
	system := http.DefaultTransport
	trusting := system.(*http.Transport).Clone()
	trusting.TLSClientConfig = &tls.Config{RootCAs: tlstest.Pool(r.roots...)}
	http.DefaultTransport = trusting
	t.Cleanup(func() { http.DefaultTransport = system })

	description, err := os.ReadFile(r.File())
	check(t, err)
	logFile := filepath.Join(r.dir, "log.json")
	check(t, os.WriteFile(logFile, []byte(strings.Replace(string(description), r.Identity().URL(), "https://"+r.addr, 1)), 0o600))

	r.load("ctstaple {\nlog "+logFile+"\nwait 1h\n}",
		site("127.0.0.1", r.files(r.Issue("127.0.0.1")), "reverse_proxy "+r.Identity().URL()),
		site("site.example", r.files(r.Issue("site.example"))))
	r.visit("site.example", nil)
	r.await("127.0.0.1 stapled", "site.example stapled")
	if failures := r.metric("fetch_failures_total"); failures != 0 {
		t.Errorf("%v fetches failed", failures)
	}
}
