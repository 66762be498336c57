package interop

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

const greeting = "undisturbed"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func write(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// visit fetches a page with each client, each validating the chain.
func visit(t *testing.T, log *logtest.Log, cert tls.Certificate, addr string) {
	roots := write(t, certfile.EncodeChain([][]byte{log.Root().Raw}))
	host, port, _ := net.SplitHostPort(addr)
	for _, args := range [][]string{
		{"curl", "--silent", "--show-error", "--noproxy", "*", "--cacert", roots, "https://" + addr},
		{"gnutls-cli", "--x509cafile", roots, "--port", port, host},
		{"openssl", "s_client", "-quiet", "-ct", "-verify_return_error", "-CAfile", roots, "-ctlogfile", write(t, []byte("enabled_logs=\n")), "-connect", addr},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		cmd := exec.CommandContext(ctx, testenv.Program(t, args[0]), args[1:]...)
		cmd.Stdin = strings.NewReader("GET / HTTP/1.0\r\n\r\n")
		if out, err := cmd.CombinedOutput(); !strings.Contains(string(out), greeting) {
			t.Errorf("%s: %v\n%s", args[0], err, out)
		}
		cancel()
	}

	// This trusts the issuer's key for one run. Chromium still parses all that the server sends.
	issuer := sha256.Sum256(must(x509.ParseCertificate(cert.Certificate[1])).RawSubjectPublicKeyInfo)
	trust := "--ignore-certificate-errors-spki-list=" + base64.StdEncoding.EncodeToString(issuer[:])
	if page := testenv.Chromium(t, trust, "--dump-dom", "https://"+addr); !strings.Contains(page, greeting) {
		t.Errorf("chromium shows %.300s", page)
	}
}

func enforcingGet(log *logtest.Log, addr string) error {
	v := must(verifier.New(verifier.Config{Logs: []*proof.Log{log.Identity()}}))
	client := &http.Client{Transport: v.Transport(&http.Transport{TLSClientConfig: &tls.Config{RootCAs: log.Roots()}})}
	defer client.CloseIdleConnections()
	resp, err := client.Get("https://" + addr)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

// The server here gives the staple to every client, which is the hardest case.
func TestClientsAreUndisturbed(t *testing.T) {
	testenv.NeedFull(t)
	log := logtest.New(t, logtest.Config{})
	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			t.Run(fmt.Sprint(carrier, " ", tls.VersionName(version)), func(t *testing.T) {
				cert := log.Staple(log.Issue("127.0.0.1"), carrier)
				l := must(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{cert}, MaxVersion: version}))
				server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, greeting) })}
				go server.Serve(l) //nolint:errcheck // it ends with Close
				defer server.Close()
				if err := enforcingGet(log, l.Addr().String()); err != nil {
					t.Fatal(err)
				}
				visit(t, log, cert, l.Addr().String())
			})
		}
	}
}
