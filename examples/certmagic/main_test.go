package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/acmetest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

func TestCertmagic(t *testing.T) {
	addr := testenv.FreeAddr(t)
	ca := acmetest.New(t, addr)
	log := logtest.New(t, logtest.Config{Roots: []*x509.Certificate{ca.Root}})
	args := []string{
		"-log", log.File(), "-listen", addr, "-storage", t.TempDir(), "-email", "admin@site.example",
		"-ca", ca.Directory, "-ca-root", tlstest.WritePEM(t, "CERTIFICATE", ca.TLSRoot.Raw), "site.example",
	}
	done := make(chan error, 1)
	go func() { done <- run(t.Context(), args) }()
	t.Cleanup(func() {
		if err := <-done; !errors.Is(err, http.ErrServerClosed) {
			t.Error(err)
		}
	})

	var first *tls.ConnectionState
	tlstest.Eventually(t, "a certificate", func() bool {
		first, _ = tlstest.Get(addr, &tls.Config{ServerName: "site.example", RootCAs: tlstest.Pool(ca.Root)})
		return first != nil
	})
	v, err := verifier.New(verifier.Config{Logs: []*proof.Log{log.Identity()}})
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	if _, err := v.Check(*first); err != nil {
		t.Fatalf("the first handshake: %v", err)
	}
}
