package certfile

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	mathrand "math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

type party struct {
	cert *x509.Certificate
	key  crypto.Signer
}

// issue makes a certificate: self-signed if by is nil, for a new key if key is nil.
func issue(name string, isCA bool, by *party, key crypto.Signer) *party {
	if key == nil {
		key = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Unix(2e9, 0),
		IsCA: isCA, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCRLSign,
	}
	if by == nil {
		by = &party{cert: template, key: key}
	}
	der := must(x509.CreateCertificate(rand.Reader, template, by.cert, key.Public(), by.key))
	return &party{cert: must(x509.ParseCertificate(der)), key: key}
}

func certsOf(parties []*party) (certs []*x509.Certificate) {
	for _, p := range parties {
		certs = append(certs, p.cert)
	}
	return certs
}

func TestChainInAnyOrder(t *testing.T) {
	root, old := issue("Root", true, nil, nil), issue("Old", true, nil, nil)
	ca := issue("CA", true, root, nil)
	leaf := issue("leaf", false, ca, nil)
	self := issue("self", false, nil, nil)
	cross, back := issue("Root", true, old, root.key), issue("Old", true, root, old.key)
	selfCA := issue("self", true, nil, nil)
	type list = []*party
	for name, tc := range map[string]struct {
		in, want list
		err      []string
	}{
		"root":            {in: list{leaf, ca, root}, want: list{leaf, ca, root}},
		"no root":         {in: list{leaf, ca}, want: list{leaf, ca}},
		"leaf alone":      {in: list{leaf}, want: list{leaf}},
		"self-signed":     {in: list{self}, want: list{self}},
		"self-signed CA":  {in: list{selfCA}, want: list{selfCA}},
		"intermediate":    {in: list{ca, root}, want: list{ca, root}},
		"unrelated root":  {in: list{leaf, ca, root, old}, want: list{leaf, ca, root}},
		"cross-signed":    {in: list{leaf, ca, root, cross, old}, want: list{leaf, ca, cross, old}},
		"cross, no root":  {in: list{leaf, ca, root, cross}, want: list{leaf, ca, cross}},
		"signed mutually": {in: list{leaf, ca, cross, back}, want: list{leaf, ca, cross, back}},
		"gap":             {in: list{leaf, root}, err: []string{`issuer of "CN=leaf", "CN=CA", is missing`}},
		"gap higher up":   {in: list{leaf, ca, old}, err: []string{`issuer of "CN=CA", "CN=Root", is missing`}},
		"namesake":        {in: list{leaf, issue("CA", true, root, nil), root}, err: []string{"signature does not match"}},
		"two leaves":      {in: list{leaf, ca, self}, err: []string{"could be the leaf", "CN=leaf", "CN=self"}},
		"loop":            {in: list{cross, back}, err: []string{"no leaf"}},
	} {
		t.Run(name, func(t *testing.T) {
			in := certsOf(tc.in)
			random := mathrand.New(mathrand.NewPCG(1, 2))
			for range 12 {
				random.Shuffle(len(in), func(i, j int) { in[i], in[j] = in[j], in[i] })
				if tc.err == nil {
					wantChain(t, encode(in...), Options{}, certsOf(tc.want)...)
					continue
				}
				_, err := chainOf(encode(in...), Options{})
				wantError(t, err, tc.err...)
			}
		})
	}
	t.Run("both versions of an intermediate are kept", func(t *testing.T) {
		twin := issue("CA", true, old, ca.key)
		got := must(chainOf(encode(twin.cert, ca.cert, leaf.cert), Options{}))
		if len(got) != 3 || !got[0].Equal(leaf.cert) {
			t.Fatalf("got %d certificates", len(got))
		}
		wantChain(t, encode(leaf.cert, ca.cert, twin.cert), Options{}, got...)
	})
	t.Run("skip", func(t *testing.T) {
		skip := Options{Skip: selfCA.cert.Equal}
		wantChain(t, encode(leaf.cert, ca.cert, selfCA.cert), skip, leaf.cert, ca.cert)
		_, err := chainOf(encode(selfCA.cert), skip)
		wantError(t, err, "no certificate")
	})
	t.Run("limit", func(t *testing.T) {
		var bundle string
		for range maxChain + 1 {
			bundle += encode(issue("Root", true, nil, nil).cert)
		}
		_, err := chainOf(bundle, Options{})
		wantError(t, err, "too many")
	})
}

func TestCorpus(t *testing.T) {
	read := func(path string) string { return string(testenv.CorpusFile(t, path)) }
	certs := func(path string) []*x509.Certificate {
		return must(must(Read(testenv.CorpusPath(t, path), Options{})).Certificates())
	}
	for path, want := range map[string]int{
		"cfssl/bundle.pem": 2, "cfssl/bundle_with_whitespace.pem": 2, "cfssl/bundle_pkcs7.pem": 2,
		"cfssl/cert.der": 1, "certvalidator/acserprorfbv5.p7b": 3,
	} {
		if chain, err := chainOf(read(path), Options{}); len(certs(path)) != want || len(chain) != want {
			t.Errorf("%s: a chain of %d, %v; want %d", path, len(chain), err, want)
		}
	}
	for path, want := range map[string]string{
		"cfssl/empty_pkcs7.pem": "empty PKCS#7", "cfssl/messed_up_bundle.pem": "is damaged", "ct-go/giag2.crl.pem": "(CRL)",
	} {
		_, err := chainOf(read(path), Options{})
		wantError(t, err, want)
	}
	wantChain(t, read("ct-go/subleaf.misordered.chain"), Options{}, certs("ct-go/subleaf.chain")...)
	wantChain(t, read("ct-go/subleaf-pre.chain"), Options{}, certs("ct-go/subleaf-pre.chain")...)
	for _, site := range []string{"amazon.com", "cloudflare.com", "docs.python.org", "fastly.com", "google.com", "microsoft.com"} {
		want := append(certs("sites/"+site+".chain.pem"), certs("sites/"+site+".root.pem")...)
		reversed := slices.Clone(want)
		slices.Reverse(reversed)
		wantChain(t, encode(reversed...), Options{}, want...)
		_, err := chainOf(encode(want[0], want[len(want)-1]), Options{})
		wantError(t, err, "gap", want[1].Subject.CommonName)
	}
}
