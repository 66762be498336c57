//go:build unix

package faults

import (
	"bytes"
	"crypto"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

// The real command runs as the systemd unit has it, and is killed the moment that it has answered.
func TestAKilledCosignerForgetsNoVeto(t *testing.T) {
	deaf := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == api.PathRevoke {
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			next.ServeHTTP(w, r)
		})
	}
	log := logtest.New(t, logtest.Config{Middleware: deaf})
	dir, addr := filepath.Join(t.TempDir(), "cosigner"), testenv.FreeAddr(t)
	member := &api.Client{URL: "http://" + addr, HTTP: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}
	command := func(args ...string) *exec.Cmd {
		self, err := os.Executable()
		check(t, err)
		cmd := exec.CommandContext(t.Context(), self, args...)
		cmd.Env = append(os.Environ(), asCommand+"=1")
		return cmd
	}
	check(t, command("cosigner", "init", "--dir", dir, "--url", member.URL, "--log", log.File()).Run())

	unit, err := os.ReadFile("../../../examples/systemd/ctstaple-cosigner.service")
	check(t, err)
	_, line, _ := strings.Cut(string(unit), "\nExecStart=/usr/local/bin/ctstaple ")
	line, _, _ = strings.Cut(line, "\n")
	args := strings.Fields(strings.NewReplacer("/var/lib/ctstaple-cosigner", dir, "127.0.0.1:8081", addr).Replace(line))

	rounds := 3
	if testenv.Full() {
		rounds = 20
	}
	var ids []proof.CertID // all but the last are vetoed
	for range rounds {
		var logs bytes.Buffer
		serve := command(args...)
		serve.Stderr = &logs
		check(t, serve.Start())
		eventually(t, "the cosigner", time.Minute, func() bool {
			resp, err := member.HTTP.Get(member.URL + "/readyz")
			return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusOK
		})

		cert := log.Issue("example.com")
		log.Submit(cert)
		certs, err := chain.Parse(cert.Certificate)
		check(t, err)
		id, err := proof.NewCertID(certs[0], certs[1])
		check(t, err)
		ids = append(ids, id)
		encoded, err := (&api.Client{URL: log.Identity().URL()}).Head(t.Context())
		check(t, err)
		head, err := proof.ParseSignedHead(encoded.Head)
		check(t, err)
		out, err := member.Cosign(t.Context(), head, ids)
		check(t, err)
		for i, verdict := range out.Verdicts {
			if isSigned := verdict.Signature != nil; isSigned != (i == len(ids)-1) {
				t.Fatalf("certificate %d of %d: %+v", i+1, len(ids), verdict)
			}
		}

		request, err := proof.SignRevocation(cert.PrivateKey.(crypto.Signer), id, proof.Withdrawn)
		check(t, err)
		_, err = member.Veto(t.Context(), cert.Certificate, request)
		check(t, err)
		check(t, serve.Process.Kill())
		if err := serve.Wait(); serve.ProcessState.Exited() {
			t.Fatalf("it ended by itself: %v\n%s", err, &logs)
		}
	}
}
