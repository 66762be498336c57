package main

import (
	"crypto/tls"
	"errors"
	"net/http"
	"syscall"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

func TestServer(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	addr := testenv.FreeAddr(t)
	chain, key := tlstest.WriteKeyPair(t, log.Issue("site.example"))
	done := make(chan error, 1)
	go func() {
		done <- run(t.Context(), []string{"-log", log.File(), "-cert", chain, "-key", key, "-listen", addr})
	}()
	t.Cleanup(func() {
		if err := <-done; !errors.Is(err, http.ErrServerClosed) {
			t.Error(err)
		}
	})

	v, err := verifier.New(verifier.Config{Logs: []*proof.Log{log.Identity()}})
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	var state *tls.ConnectionState
	tlstest.Eventually(t, "the server", func() bool {
		state, err = tlstest.Get(addr, &tls.Config{ServerName: "site.example", RootCAs: log.Roots(), VerifyPeerCertificate: v.VerifyPeerCertificate})
		return !errors.Is(err, syscall.ECONNREFUSED)
	})
	if err != nil || state.NegotiatedProtocol != "h2" {
		t.Fatalf("the first request: %v, %+v", err, state)
	}
}
