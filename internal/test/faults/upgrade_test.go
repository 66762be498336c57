//go:build unix

package faults

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// asFirstRelease gives the log the log.json that the first release would have written.
func (s *site) asFirstRelease() {
	s.t.Helper()
	description, err := json.Marshal(s.identity)
	check(s.t, err)
	check(s.t, os.WriteFile(s.dir.LogFile(), description, 0o644))
}

func (s *site) tempFile(content []byte) string {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "file")
	check(s.t, os.WriteFile(path, content, 0o644))
	return path
}

func wantOutput(t *testing.T, output string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(output, text) {
			t.Errorf("no %q in:\n%s", text, output)
		}
	}
}

func TestUpgradeAppliesTheListThatStatusSaidWasWaiting(t *testing.T) {
	s := newSite(t)
	s.asFirstRelease()
	s.start()
	c := s.issue()
	check(t, s.submit(t.Context(), c))

	now := time.Now()
	list, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		SignatureAlgorithm: x509.ECDSAWithSHA1, Number: big.NewInt(1), ThisUpdate: now, NextUpdate: now.Add(time.Hour),
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: c.Leaf.SerialNumber, RevocationTime: now}},
	}, s.ca.Intermediate, s.ca.IntermediateKey)
	check(t, err)
	wantOutput(t, s.command(1, "revoke", "--log", s.dir.LogFile(), "--crl", s.tempFile(list)), "ctstaple log upgrade")
	status := []string{"status", "--log", s.dir.LogFile(), s.tempFile(certfile.EncodeChain(c.chain.Raw()))}
	wantOutput(t, s.command(0, status...), "not covered", "not applied", "ctstaple log upgrade")

	upgrade := []string{"log", "upgrade", "--dir", string(s.dir)}
	wantOutput(t, s.command(0, upgrade...), "upgraded the log")
	eventually(t, "the running log to notice", time.Minute, func() bool {
		proofs, err := s.client.Prove(t.Context(), []logclient.Cert{c.Cert})
		check(t, err)
		return proofs[0].Status == proof.Revoked
	})
	wantOutput(t, s.command(1, status...), "is revoked")
	wantOutput(t, s.command(0, upgrade...), "already")
}
