package crlwatch_test

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

func numbered(n int64) func(*x509.RevocationList) {
	return func(l *x509.RevocationList) { l.Number = big.NewInt(n) }
}

func bundle(lists ...[]byte) (text []byte) {
	for _, der := range lists {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})...)
	}
	return text
}

// respelled returns the CA as one that writes its name in capitals, as a BMPString.
func respelled(ca *crltest.Cert) *crltest.Cert {
	var wide []byte
	for _, c := range []byte(strings.ToUpper(ca.Chain[0].Subject.CommonName)) {
		wide = append(wide, 0, c)
	}
	cert := *ca.Chain[0]
	cert.RawSubject = crltest.Must(asn1.Marshal(pkix.RDNSequence{{{Type: []int{2, 5, 4, 3}, Value: asn1.RawValue{Tag: asn1.TagBMPString, Bytes: wide}}}}))
	other := *ca
	other.Chain = append([]*x509.Certificate{&cert}, ca.Chain[1:]...)
	return &other
}

func TestRestoredCARevokes(t *testing.T) {
	s := newScene(t, fetching())
	first, second, lifted := s.ca.Issue("a.test", s.At("ca.crl")), s.ca.Issue("b.test", s.At("ca.crl")), s.ca.Issue("c.test", s.At("ca.crl"))
	olderInBoth, fromClone := s.ca.CRLWith(numbered(1), lifted), s.ca.CRLWith(numbered(60), second)
	s.after(time.Hour)
	s.Publish("ca.crl", s.ca.CRLWith(numbered(50)))
	s.log.Admit(first, second, lifted)

	s.Advance(time.Minute)
	s.Publish("ca.crl", s.ca.CRLWith(numbered(3), first))
	s.after(interval)
	s.Publish("ca.crl", fromClone)
	s.after(interval)
	s.log.Expect(proof.Revoked, first, second)

	_, err := s.log.Push(olderInBoth)
	crltest.Refused(t, err, refusal.BadCRL, "older than")
	s.log.Expect(proof.Current, lifted)
	got := s.coverage(lifted)
	if !got.Covered || got.CRLs[0].Number != "3" || len(got.Unapplied) != 1 || got.Unapplied[0].Reason != api.UnappliedOlder {
		t.Errorf("got %+v", got)
	}
}

func TestListThatIsNotKeptRevokesASubmissionUnderWay(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	cert := s.ca.Issue("a.test")
	fromClone := s.ca.CRLWith(numbered(60), cert)
	s.after(time.Hour)
	s.push(s.ca.CRLWith(numbered(3)), s.ca)

	check(t, s.watcher().Check(t.Context(), cert.Chain))
	s.push(fromClone)
	crltest.Must(s.log.Node().Log.Submit(t.Context(), cert.Chain))
	crltest.Refused(t, s.watcher().Recheck(t.Context(), cert.Chain), refusal.Revoked, "revoked")
	s.log.Expect(proof.Revoked, cert)
}

func TestSHA1AndOtherSpellingsRevoke(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	first, second := s.ca.Issue("a.test"), s.ca.Issue("b.test")
	s.log.Admit(first, second)
	s.push(s.ca.CRLWith(crltest.SHA1, first))
	s.push(respelled(s.ca).CRL(second))
	s.log.Expect(proof.Revoked, first, second)
}

func TestSeveralListsInOneFile(t *testing.T) {
	s := newScene(t, fetching())
	other := s.root.Issue("other", crltest.IsCA)
	certs := []*crltest.Cert{s.ca.Issue("a.test"), other.Issue("b.test"), s.ca.Issue("c.test"), other.Issue("d.test")}
	s.log.Admit(certs...)

	if got := s.push(bundle(s.ca.CRL(certs[0]), other.CRL(certs[1]))); got.Lists != 2 || got.Revoked != 2 {
		t.Errorf("got %+v", got)
	}
	_, err := s.log.Push(bundle(s.Root("stranger").CRL(), s.ca.CRL(certs[2])))
	crltest.Refused(t, err, refusal.UnknownRoot, "1 of 2 CRLs")

	client := logclient.New(s.log.Identity, logclient.Config{})
	revoked, err := client.PushCRL(t.Context(), strings.NewReader(string(slices.Concat(s.Root("stranger").CRL(), other.CRL(certs[3])))), nil)
	if revoked != 1 || err == nil || !strings.Contains(err.Error(), "stranger") {
		t.Errorf("revoked %d, %v", revoked, err)
	}
	s.log.Expect(proof.Revoked, certs...)

	listed, good := s.ca.Issue("e.test", s.At("all.pem")), s.ca.Issue("f.test", s.At("all.pem"))
	s.Publish("all.pem", bundle(s.root.CRL(), s.Root("stranger").CRL(), s.ca.CRL(listed)))
	crltest.Refused(t, s.log.Submit(listed), refusal.Revoked, "revoked")
	s.log.Admit(good)
	if got := s.coverage(good); !got.Covered || s.health().FailingURLs != 0 {
		t.Errorf("got %+v and %+v", got, s.health())
	}
}

func TestHTTPSUnderTheLogsRoots(t *testing.T) {
	s := newScene(t, fetching())
	var list []byte
	servedBy := func(ca *crltest.Cert) crltest.Option {
		web := ca.Issue("web", func(c *x509.Certificate, _ *crypto.Signer) { c.IPAddresses = []net.IP{{127, 0, 0, 1}} })
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(list) }))
		server.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: web.Chain.Raw(), PrivateKey: web.Key}}}
		server.StartTLS()
		t.Cleanup(server.Close)
		return func(c *x509.Certificate, _ *crypto.Signer) { c.CRLDistributionPoints = []string{server.URL} }
	}
	cert, untrusted := s.ca.Issue("a.test", servedBy(s.ca)), s.ca.Issue("b.test", servedBy(s.Root("stranger")))
	list = s.ca.CRL(cert)
	crltest.Refused(t, s.log.Submit(cert), refusal.Revoked, "revoked")
	s.log.Admit(untrusted)
	s.expectGap(untrusted, "the server's certificate is not valid")
}

// FreeIPA names a cRLIssuer that does not exist, and signs the list itself.
func TestPointWithAnotherCRLIssuerIsFollowed(t *testing.T) {
	s := newScene(t, fetching())
	type point struct {
		Name   asn1.RawValue
		Issuer []asn1.RawValue `asn1:"tag:2"`
	}
	points := crltest.Must(asn1.Marshal([]point{{
		Name:   asn1.RawValue{FullBytes: crltest.PointName(s.URL("ca.crl"))[2:]},
		Issuer: []asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: 4, IsCompound: true, Bytes: s.Root("ipaca").Chain[0].RawSubject}},
	}}))
	cert := s.ca.Issue("a.test", func(c *x509.Certificate, _ *crypto.Signer) {
		c.ExtraExtensions = []pkix.Extension{{Id: []int{2, 5, 29, 31}, Value: points}}
	})
	s.Publish("ca.crl", s.ca.CRL(cert))
	crltest.Refused(t, s.log.Submit(cert), refusal.Revoked, "revoked")
}
