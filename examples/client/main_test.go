package main

import (
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestFetch(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	roots := filepath.Join(t.TempDir(), "roots.pem")
	if err := os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: log.Root().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	fetchFrom := func(cert tls.Certificate) (string, error) {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "hello") }))
		server.TLS = &tls.Config{Certificates: []tls.Certificate{cert}}
		server.StartTLS()
		defer server.Close()
		var out strings.Builder
		err := fetch(&out, trustFiles{log: log.File(), roots: roots}, server.URL)
		return out.String(), err
	}

	cert := log.Issue("127.0.0.1")
	if out, err := fetchFrom(cert); !errors.Is(err, verifier.ErrNoStaple) || out != "" {
		t.Errorf("without a staple: %q, %v", out, err)
	}
	if out, err := fetchFrom(log.Staple(cert, x509ext.X509)); err != nil || !strings.Contains(out, "proved current") || !strings.HasSuffix(out, "hello") {
		t.Errorf("with a staple: %q, %v", out, err)
	}
}
