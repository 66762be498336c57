package monitor_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// These are the four lemmas of Singh, Sengupta and Ruj, "Certificate Transparency with
// Enhancements and Short Proofs", in the section "Security Analysis".

// visit makes a handshake with a server that has c and the staples, and returns the verdict.
func visit(t *testing.T, cfg verifier.Config, c *crltest.Cert, staples ...[]byte) error {
	v := must(verifier.New(cfg))
	defer v.Close()
	roots := x509.NewCertPool()
	roots.AddCert(c.Chain[len(c.Chain)-1])
	served := tls.Certificate{Certificate: c.Chain.Raw(), PrivateKey: c.Key}
	if staples != nil {
		served.Certificate = append(served.Certificate, must(x509ext.NewCertificate(staples)))
	}
	client := v.TLSConfig(&tls.Config{RootCAs: roots, ServerName: c.Chain[0].DNSNames[0]})
	_, err := tlstest.Handshake(t, client, &tls.Config{Certificates: []tls.Certificate{served}})
	return err
}

func (h *honest) client() *logclient.Client {
	return logclient.New(h.Identity, logclient.Config{Now: h.world.Now})
}

func (h *honest) prove(c *crltest.Cert) *logclient.Proofs {
	return must(h.client().Status(h.t.Context(), logclient.Cert{Leaf: c.Chain[0], ID: c.ID()}))
}

func (h *honest) staple(c *crltest.Cert) []byte {
	p := h.prove(c)
	return must(x509ext.Staple{Head: p.Head.Signed(), Currency: p.Currency, Presence: p.Presence}.Marshal())
}

func (h *honest) policy() verifier.Config {
	return verifier.Config{Logs: []*proof.Log{h.Identity}, Now: h.world.Now}
}

func TestLemma1AnUnloggedCertificateIsRefused(t *testing.T) {
	h := newHonest(t)
	genuine, fake := h.issue("bank.test"), h.ca.Issue("bank.test")
	check(t, visit(t, h.policy(), genuine, h.staple(genuine)))
	if err := visit(t, h.policy(), fake); !errors.Is(err, verifier.ErrNoStaple) {
		t.Errorf("with no staple: %v", err)
	}
	if err := visit(t, h.policy(), fake, h.staple(genuine)); !errors.Is(err, verifier.ErrWrongProof) {
		t.Errorf("with the genuine certificate's staple: %v", err)
	}
	if p := h.prove(fake); p.Status != proof.Unknown || p.Presence != nil {
		t.Errorf("the log gave %+v", p)
	}
}

func TestLemma2TheOwnerSeesALoggedCertificate(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		h := newHonest(t)
		o := h.owner(mode, watching("bank.test"))
		o.poll()
		fake := h.issue("bank.test")
		check(t, visit(t, h.policy(), fake, h.staple(fake)))
		if got := o.poll(alert.NewCertificate)[0].Certificate; got.ID != fake.ID() || got.Serial != fake.Chain[0].SerialNumber.Text(16) {
			t.Errorf("got %+v", got)
		}
		must(h.Push(h.ca.CRL(fake))) // as the owner asks
		o.poll(alert.Revocation)
	})
}

// The CA logs and revokes what it likes, and then tries all that it has been given as each of the
// five proofs, for a statement that is false.
func TestLemma3ACACannotMakeAProof(t *testing.T) {
	h := newHistory(t, 3)
	for n := range 12 {
		h.step(n)
	}
	genuine, fake := h.issue("bank.test"), h.ca.Issue("bank.test")
	head := h.prove(genuine).Head
	a := newAccuser(h)
	var listings []proof.Listing
	for _, name := range []string{"bank.test", "a.a.test", "zz.test"} {
		listings = append(listings, must(h.API.Lookup(t.Context(), proof.Query{Name: name})).Listing)
	}

	for _, w := range h.witnesses {
		padded := append(slices.Clone(w.data), make([]byte, 32)...)
		if head.VerifyCurrency(fake.ID(), proof.Currency(w.data)) == nil || head.VerifyAbsence(genuine.ID(), proof.Absence(padded)) == nil {
			t.Error("a witness serves for another certificate")
		}
	}
	if _, absent, err := h.client().ProveAbsence(t.Context(), fake.ID()); err != nil || head.VerifyCurrency(fake.ID(), proof.Currency(absent[:])) == nil {
		t.Errorf("a proof of absence serves as one of currency, or %v", err)
	}
	for _, e := range a.entries {
		if head.VerifyCurrency(fake.ID(), e.Accumulator) == nil {
			t.Error("an accumulator value serves as a witness")
		}
	}
	for _, c := range append(h.certs, genuine) {
		if _, err := head.VerifyPresence(fake.Chain[0], fake.ID(), h.prove(c).Presence); err == nil {
			t.Error("a proof of presence serves for another certificate")
		}
	}
	for _, listing := range append(listings, nil) {
		if page, err := head.VerifyListing(proof.Query{Name: "bank.test"}, listing); err == nil && len(page.Records) != 1 {
			t.Error("a name that has a certificate is proved absent")
		}
	}
	for _, old := range h.heads[1:] {
		extension := must(h.API.Extension(t.Context(), old.Size, head.Size()))
		for _, other := range h.heads[1:] {
			if err := head.VerifyExtension(must(h.Identity.VerifyHead(other)), extension); (err == nil) != (other.Size == old.Size) {
				t.Errorf("the proof of extension from size %d, used from size %d: %v", old.Size, other.Size, err)
			}
		}
	}
	invented := head.Signed()
	invented.Accumulator = a.entries[0].Accumulator
	if _, err := h.Identity.VerifyHead(invented); !errors.Is(err, proof.ErrBadSignature) {
		t.Errorf("a head of the CA's making gave %v", err)
	}
}

// The log can fool a client, but not one that gossips. dishonest_test.go has the other proofs.
func TestLemma4ALyingLogIsCaught(t *testing.T) {
	r, _, o := scene(t)
	server := httptest.NewServer(monitor.Handler(o.Monitor))
	defer server.Close()
	fake := r.ca.Issue("victim.test")
	policy := verifier.Config{Logs: []*proof.Log{r.log}, Now: r.world.Now, MonitorURL: server.URL}
	check(t, visit(t, policy, fake, r.staple(fake).Staple))
	o.convict(evidence.ForgedCurrency, fake.ID().String())
}
