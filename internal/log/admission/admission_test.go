package admission_test

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// twins is a root that has certified one intermediate key twice.
type twins struct {
	*crltest.World
	root, old, renewed *crltest.Cert
	log                *crltest.Log
}

func newTwins(t *testing.T, policy crlwatch.Policy) *twins {
	w := &twins{World: crltest.NewWorld(t, time.Now())}
	w.root = w.Root("root")
	w.old = w.root.Issue("issuing", crltest.IsCA)
	w.renewed = w.root.Issue("issuing", crltest.IsCA, crltest.KeyOf(w.old))
	w.log = w.Log(node.Config{CRLs: policy}, w.root.Chain[0])
	return w
}

// file joins the certificates themselves, without their issuers.
func file(certs ...*crltest.Cert) chain.Chain {
	var joined chain.Chain
	for _, c := range certs {
		joined = append(joined, c.Chain[0])
	}
	return joined
}

func (w *twins) post(t *testing.T, certs ...*crltest.Cert) error {
	_, err := w.log.API.AddChain(t.Context(), file(certs...).Raw(), false)
	return err
}

func (w *twins) client() *logclient.Client {
	return logclient.New(w.log.Identity, logclient.Config{Now: w.Now})
}

func (w *twins) expectLogged(t *testing.T, want *crltest.Cert) {
	t.Helper()
	w.log.Expect(proof.Current, want)
	logged := crltest.Must(w.log.Node().Log.ChainOf(t.Context(), want.ID()))
	if !slices.EqualFunc(logged, want.Chain, (*x509.Certificate).Equal) {
		t.Error("the log recorded another path")
	}
}

func TestTheGoodTwinOfARevokedIntermediateIsUsed(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{})
	crltest.Must(w.log.Push(w.root.CRL(w.old)))

	var leaves []*crltest.Cert
	for _, order := range [][]*crltest.Cert{{w.old, w.renewed}, {w.renewed, w.old}, {w.root, w.old, w.old, w.renewed}} {
		posted, submitted := w.renewed.Issue("posted.test"), w.renewed.Issue("submitted.test")
		for range 2 { // the second time, the revoked path is cached
			if err := w.post(t, append([]*crltest.Cert{posted}, order...)...); err != nil {
				t.Fatal(err)
			}
			if _, err := w.client().Submit(t.Context(), append(file(submitted), file(order...)...)); err != nil {
				t.Fatal(err)
			}
		}
		w.expectLogged(t, posted)
		w.expectLogged(t, submitted)
		leaves = append(leaves, posted, submitted)
	}
	crltest.Refused(t, w.post(t, w.old.Issue("alone.test"), w.old), refusal.Revoked, `issuer "CN=issuing"`)

	crltest.Must(w.log.Push(w.root.CRL(w.old, w.renewed)))
	w.log.Expect(proof.Revoked, leaves...)
	crltest.Refused(t, w.post(t, w.old.Issue("late.test"), w.old, w.renewed), refusal.Revoked, `issuer "CN=issuing"`)
}

func TestATwinHigherUpIsUsed(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{})
	crltest.Must(w.log.Push(w.root.CRL(w.old)))
	lower := w.renewed.Issue("lower", crltest.IsCA)
	leaf := lower.Issue("site.test")

	if _, err := w.client().Submit(t.Context(), file(leaf, lower, w.old, w.renewed)); err != nil {
		t.Fatal(err)
	}
	w.expectLogged(t, leaf)
}

func TestATwinIsUsedWhenTheListIsFetchedOnSubmission(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{Interval: time.Hour, AllowPrivate: true})
	listed := w.root.Issue("issuing", crltest.IsCA, crltest.KeyOf(w.old), w.At("root.crl"))
	w.Publish("root.crl", w.root.CRL(listed))
	leaf := w.renewed.Issue("site.test")

	if err := w.post(t, leaf, listed, w.renewed); err != nil {
		t.Fatal(err)
	}
	w.expectLogged(t, leaf)
}

func TestATwinSavesNothingThatIsBadOnEveryPath(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{})
	listed := w.old.Issue("listed.test")
	crltest.Must(w.log.Push(w.old.CRL(listed), w.old))
	crltest.Refused(t, w.post(t, listed, w.old, w.renewed), refusal.Revoked, "the certificate has been revoked")
	w.log.Expect(proof.Revoked, listed)

	crltest.Must(w.log.Push(w.root.CRL(w.old)))
	lapsed := func(c *x509.Certificate, _ *crypto.Signer) { c.NotAfter = w.Now().Add(-time.Minute) }
	for name, twin := range map[string]*crltest.Cert{
		"expired":         w.root.Issue("issuing", crltest.IsCA, crltest.KeyOf(w.old), lapsed),
		"of another key":  w.root.Issue("issuing", crltest.IsCA),
		"of another root": w.Root("root").Issue("issuing", crltest.IsCA, crltest.KeyOf(w.old)),
		"self-issued":     w.old.Issue("issuing", crltest.IsCA, crltest.KeyOf(w.old)),
	} {
		t.Run(name, func(t *testing.T) {
			leaf := w.old.Issue("site.test")
			crltest.Refused(t, w.post(t, leaf, w.old, twin), refusal.Revoked, `issuer "CN=issuing"`)
			w.log.Expect(proof.Unknown, leaf)
		})
	}
}

func TestATwinMustBeCoveredIfListsAreRequired(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{Require: true})
	crltest.Must(w.log.Push(w.root.CRL(w.old)))
	leaf := w.renewed.Issue("site.test")
	crltest.Refused(t, w.post(t, leaf, w.old, w.renewed), refusal.NoCRL, "usable CRL")

	crltest.Must(w.log.Push(w.renewed.CRL(), w.renewed))
	if err := w.post(t, leaf, w.old, w.renewed); err != nil {
		t.Fatal(err)
	}
	w.expectLogged(t, leaf)
}

func TestTheClientSendsOnlyWhatLeadsToTheLogsRoots(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{})
	private := w.Root("private").Issue("issuing", crltest.IsCA, crltest.KeyOf(w.old))
	leaf := w.old.Issue("site.test")

	sent := make(chan []byte, 1)
	record := func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodPost {
			body := crltest.Must(io.ReadAll(r.Body))
			r.Body = io.NopCloser(bytes.NewReader(body))
			sent <- body
		}
		return false
	}
	w.log.Intercept.Store(&record)
	crltest.Must(w.client().Submit(t.Context(), file(leaf, private, w.old, w.root, w.renewed)))

	var got api.AddChain
	if err := json.Unmarshal(<-sent, &got); err != nil {
		t.Fatal(err)
	}
	if !slices.EqualFunc(got.Chain, file(leaf, w.old, w.renewed).Raw(), bytes.Equal) {
		t.Errorf("got %d certificates, want the leaf and the twins", len(got.Chain))
	}
}

func TestMalformedPrecertificatesGetNoSCT(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{})
	extension := func(arc int, critical bool, value ...byte) crltest.Option {
		return func(c *x509.Certificate, _ *crypto.Signer) {
			id := asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, arc}
			c.ExtraExtensions = append(c.ExtraExtensions, pkix.Extension{Id: id, Critical: critical, Value: value})
		}
	}
	const sctList, poison = 2, 3
	withSCTs := extension(sctList, false, 4, 2, 0, 0)
	for _, tc := range []struct {
		options []crltest.Option
		want    string
	}{
		{[]crltest.Option{extension(poison, false, 5, 0)}, "not critical"},
		{[]crltest.Option{extension(poison, true, 1, 1, 0xff)}, "not an ASN.1 NULL"},
		{[]crltest.Option{extension(poison, true)}, "not an ASN.1 NULL"},
		{[]crltest.Option{extension(poison, true, 5, 0, 0)}, "not an ASN.1 NULL"},
		{[]crltest.Option{crltest.IsPrecert, withSCTs}, "has an SCT list"},
		{[]crltest.Option{withSCTs, crltest.IsPrecert}, "has an SCT list"},
	} {
		cert := w.old.Issue("site.test", tc.options...)
		for _, asPrecert := range []bool{true, false} {
			_, err := w.log.API.AddChain(t.Context(), cert.Chain.Raw(), asPrecert)
			crltest.Refused(t, err, refusal.Malformed, tc.want)
		}
		w.log.Expect(proof.Unknown, cert)

		// Earlier releases logged such precertificates, so they must stay revocable.
		crltest.Must(w.log.Node().Log.Submit(t.Context(), cert.Chain))
		w.log.Revoke(cert, proof.Withdrawn)
		w.log.Expect(proof.Revoked, cert)
	}
	w.log.Admit(w.old.Issue("pre.test", crltest.IsPrecert), w.old.Issue("final.test", withSCTs))
}

func TestOfTheUsagesOnlyKeyCertSignIsChecked(t *testing.T) {
	w := newTwins(t, crlwatch.Policy{})
	under := func(change func(*x509.Certificate)) *crltest.Cert {
		ca := w.root.Issue("limited", crltest.IsCA, func(c *x509.Certificate, _ *crypto.Signer) { change(c) })
		return ca.Issue("lower", crltest.IsCA).Issue("site.test")
	}
	w.log.Admit(
		under(func(c *x509.Certificate) { c.KeyUsage = 0 }),
		under(func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning} }),
		under(func(c *x509.Certificate) { c.PermittedDNSDomains = []string{"other.test"} }),
		under(func(c *x509.Certificate) { c.MaxPathLenZero = true }),
		w.old.Issue("site.test", func(c *x509.Certificate, _ *crypto.Signer) { c.KeyUsage = x509.KeyUsageCRLSign }),
	)
	err := w.log.Submit(under(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCRLSign }))
	crltest.Refused(t, err, refusal.BadChain, "lacks keyCertSign")
}
