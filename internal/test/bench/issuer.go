package main

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	mrand "math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

// An issuer makes P-256 certificates of the size and shape of a public CA's, and serves their CRL.
type issuer struct {
	*testca.CA
	crl    *httptest.Server
	issued atomic.Uint64
}

func newIssuer() *issuer {
	ca := must(testca.New(time.Now))
	list := must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().AddDate(0, 0, 7),
	}, ca.Intermediate, ca.IntermediateKey))
	return &issuer{CA: ca, crl: httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(list) }))}
}

func (i *issuer) close() { i.crl.Close() }

// issue returns the next certificate. The names are the same in every run.
func (i *issuer) issue() tls.Certificate {
	t := i.Template(syntheticNames(mrand.New(mrand.NewPCG(i.issued.Add(1), 0)))...)
	t.Subject.CommonName = t.DNSNames[0]
	t.BasicConstraintsValid = true
	t.CRLDistributionPoints = []string{i.crl.URL + "/1.crl"}
	t.IssuingCertificateURL = []string{i.crl.URL + "/issuer"}
	twoSCTs := make([]byte, 242)
	rand.Read(twoSCTs)
	t.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 2}, Value: must(asn1.Marshal(twoSCTs))}}
	return must(i.Sign(t, nil))
}

// syntheticNames mixes the common patterns: a domain with www or a wildcard, one host, a
// customer of a big hosting platform, and a handful of hosts.
func syntheticNames(r *mrand.Rand) []string {
	pick := func(choices ...string) string { return choices[r.IntN(len(choices))] }
	word := func() (w string) {
		for range 3 + r.IntN(4) {
			w += pick("b", "c", "d", "f", "g", "h", "k", "l", "m", "n", "p", "r", "s", "st", "t", "v") + pick("a", "e", "i", "o", "u", "er", "an")
		}
		return w
	}
	domain := word() + "." + pick("com", "com", "com", "com", "com", "net", "org", "de", "co.uk", "io", "nl", "com.br", "fr", "dev")
	switch n := r.IntN(100); {
	case n < 45:
		return []string{domain, "www." + domain}
	case n < 55:
		return []string{"*." + domain, domain}
	case n < 75:
		return []string{pick("api", "app", "mail", "shop", "vpn", "staging") + "." + domain}
	case n < 92:
		return []string{fmt.Sprintf("%s-%x.%s.example", word(), r.Uint32(), pick("apps.cloud", "sites.hosting", "eu-west.functions"))}
	}
	names := []string{domain}
	for range 3 + r.IntN(8) {
		names = append(names, word()+"."+domain)
	}
	return names
}
