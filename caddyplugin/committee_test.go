package caddyplugin

import (
	"crypto"
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestCommitteeAsTheOperatorSeesIt(t *testing.T) {
	r := newRig(t)
	stubs := cosigntest.Serve(t, r.Identity(), 2, 3)
	events := filepath.Join(r.dir, "events")
	t.Setenv("COMMITTEE", stubs.File)
	r.load(r.plugin("committee {env.COMMITTEE}", "refresh_interval 100ms")+"events {\non * record "+events+"\n}", site("site.example", "tls internal"))
	strict := r.verifier(verifier.Config{Committees: []*proof.Committee{stubs.Committee}})
	tlstest.Eventually(t, "a cosigned staple", func() bool { return r.servesGood(strict, "site.example") })
	old := r.storedKeyPair("site.example")
	shows := func(path, text string) {
		t.Helper()
		tlstest.Eventually(t, text, func() bool { return strings.Contains(r.ask(path), text) })
	}
	happened := func(event string) {
		t.Helper()
		tlstest.Eventually(t, event, func() bool {
			data, _ := os.ReadFile(events)
			return strings.Contains(string(data), event)
		})
	}

	stubs.Set(cosigntest.Vetoing, cosigntest.Vetoing, cosigntest.Lying)
	happened("ctstaple_vetoed site.example")
	shows("/ctstaple/certificates", `"reason": "`+cosigntest.VetoReason)
	shows("/ctstaple/committees", `"state": "lying"`)
	shows("/metrics", `cosigner="m3",member="3"} 0`)
	tlstest.Eventually(t, "the count of vetoes", func() bool { return r.metric("vetoes_total") == 1 })
	if r.metric("vetoed_certificates") != 1 || r.metric("uncosigned_certificates") != 0 || r.metric("committee_up") != 1 || r.metric("cosignature_time_left_seconds") < 14000 {
		t.Errorf("the metrics are:\n%s", r.ask("/metrics"))
	}
	if !r.visit("site.example", nil).PeerCertificates[0].Equal(old.Leaf) || !r.servesGood(strict, "site.example") {
		t.Fatal("vetoes replaced the certificate, or took its staple")
	}

	// A key compromise that the log never heard of.
	request, err := proof.SignRevocation(old.PrivateKey.(crypto.Signer), proof.CertID{1}, proof.KeyCompromise)
	check(t, err)
	stubs.Set(cosigntest.Signing, cosigntest.Signing)
	stubs.Members[2].Show(t, request)
	happened("ctstaple_replaced site.example")
	tlstest.Eventually(t, "a cosigned successor", func() bool { return r.servesGood(strict, "site.example") })
	if r.visit("site.example", nil).PeerCertificates[0].Equal(old.Leaf) {
		t.Error("the revoked certificate is still served")
	}
}

func TestCommitteeIsRequiredOfUpstreams(t *testing.T) {
	r := newRig(t)
	stubs := cosigntest.Serve(t, r.Identity(), 2, 3)
	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{r.Identity()}, Committees: []*proof.Committee{stubs.Committee}})
	check(t, err)
	defer s.Close()
	cert := r.Issue("127.0.0.1")
	check(t, s.Add(&cert))
	check(t, s.Refresh(t.Context()))
	withCosignature, err := s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil })(&tls.ClientHelloInfo{Extensions: []uint16{18}}) // it asks for SCTs
	check(t, err)
	cosigned := newUpstream(t, serving(*withCosignature))
	plain := newUpstream(t, serving(r.Staple(cert, x509ext.X509)))

	front := r.files(r.Issue("site.example"))
	passes := func(u *upstream, options ...string) bool {
		r.load("", site("site.example", front, r.proxy(u.addr, append(options, "committee "+stubs.File)...)))
		return r.passes(r.client("site.example"))
	}
	if passes(plain) || !passes(plain, "fetch") || !passes(cosigned) {
		t.Fatal("an upstream got the wrong verdict")
	}

	// A reload must notice new contents under the same path.
	check(t, os.Rename(cosigntest.Serve(t, r.Identity(), 1, 1).File, stubs.File))
	if passes(cosigned) {
		t.Error("the old committee still counts")
	}
}
