package cli

import (
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/x509ext"
)

func serveForCheck(t *testing.T, cert tls.Certificate) string {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("check sent a request") }))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{cert}}
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestCheck(t *testing.T) {
	log := logtest.New(t, logtest.Config{Now: func() time.Time { return time.Now().Add(-30 * time.Minute) }})
	second := logtest.New(t, logtest.Config{Sibling: log})
	roots := filepath.Join(t.TempDir(), "roots.pem")
	succeeds(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: log.Root().Raw}), 0o600))
	check := func(args ...string) []string {
		return append([]string{"check", "--log", log.File(), "--roots", roots}, args...)
	}
	cert := log.Issue("127.0.0.1", "site.example")
	plain := serveForCheck(t, cert)
	stapled := serveForCheck(t, log.Staple(cert, x509ext.X509))

	wantExit(t, 0, check("https://"+stapled+"/path"), "is accepted", "carrier      x509", log.Identity().URL(), ", 30m", "in 3h", "proof of presence", "good")
	wantExit(t, 0, check(serveForCheck(t, log.Staple(cert, x509ext.TLS))), "carrier      tls")
	wantExit(t, 0, check("--connect", stapled, "SITE.example"), "site.example:443 is accepted")
	wantExit(t, 1, check("--connect", stapled, "other.example"), "chain is not valid", "other.example")
	wantExit(t, 1, check(plain), "is refused", "no staple")
	wantExit(t, 1, check("--max-age", "10m", stapled), "too old", "good for 10m", "does not count")
	wantExit(t, 1, check("--log", second.File(), "--min-logs", "2", stapled), "1 of the 2 required")
	wantExit(t, 1, check(serveForCheck(t, second.Staple(cert, x509ext.X509))), "unknown log", second.Identity().ID().Hint().String())
	wantExit(t, 1, []string{"check", "--log", log.File(), stapled}, "pass --roots")
	wantExit(t, 1, check("--ask-logs", plain), "no staple", "status       current")

	var r checkResult
	succeeds(t, json.Unmarshal([]byte(wantExit(t, 1, check("--json", "--max-age", "10m", stapled))), &r))
	if r.Accepted || r.Code != "too_old" || len(r.Staples) != 1 || r.Staples[0].ValidUntil.Sub(r.Staples[0].HeadTime) != 10*time.Minute {
		t.Errorf("got %+v", r)
	}

	log.Revoke(cert)
	wantExit(t, 0, check(stapled))
	wantExit(t, 1, check("--ask-logs", stapled), "is revoked at log", "accept it until")
	second.Revoke(cert)
	both := "is revoked at log " + log.Identity().URL() + " and log " + second.Identity().URL()
	wantExit(t, 1, check("--ask-logs", "--log", second.File(), stapled), both, "accept it until")

	silent, err := net.Listen("tcp", "127.0.0.1:0")
	succeeds(t, err)
	defer silent.Close()
	wantExit(t, 2, check("--timeout", "50ms", silent.Addr().String()), "no TLS handshake")
	wantExit(t, 2, check("http://"+stapled), "must start with https://")
	wantExit(t, 2, check("--min-logs", "2", stapled), "--min-logs")
	wantExit(t, 2, check("--max-age", "-1s", stapled), "--max-age")
	wantExit(t, 2, check(), "the server's URL")
}

func TestCheckAddress(t *testing.T) {
	for target, want := range map[string]string{
		"example.com": "example.com:443", "example.com:8443": "example.com:8443", "HTTPS://Example.com/a?b": "example.com:443",
		"bücher.example": "xn--bcher-kva.example:443", "::1": "[::1]:443", "[::1]:8443": "[::1]:8443",
		"a_b.example": "a_b.example:443", "": "", "https://": "", "example.com:x": "", "ftp://example.com": "",
	} {
		if got, err := checkAddress(target); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v; want %q", target, got, err, want)
		}
	}
}
