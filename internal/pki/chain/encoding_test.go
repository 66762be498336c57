package chain

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func element(tag asn1.Tag, parts ...[]byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(tag, func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(parts...)) })
	return b.BytesOrPanic()
}

func partsOf(s cryptobyte.String) (parts [][]byte) {
	var part cryptobyte.String
	s.ReadASN1(&s, asn1.SEQUENCE)
	for s.ReadAnyASN1Element(&part, new(asn1.Tag)) {
		parts = append(parts, part)
	}
	return parts
}

func padded(der []byte) []byte { return element(asn1.SEQUENCE, append(partsOf(der), []byte{5, 0})...) }

// shifted spells the same signature with one unused bit.
func shifted(cert *x509.Certificate) []byte {
	signature := new(big.Int).Lsh(new(big.Int).SetBytes(cert.Signature), 1).Bytes()
	return element(asn1.SEQUENCE, append(partsOf(cert.Raw)[:2], element(asn1.BIT_STRING, []byte{1}, signature))...)
}

// reissued returns cert with the fields of its TBSCertificate changed, signed by key.
func reissued(cert *x509.Certificate, key crypto.Signer, change func(fields [][]byte) [][]byte) []byte {
	tbs := element(asn1.SEQUENCE, change(partsOf(cert.RawTBSCertificate))...)
	signature := must(crypto.SignMessage(key, rand.Reader, tbs, crypto.SHA256))
	return element(asn1.SEQUENCE, tbs, partsOf(cert.Raw)[1], element(asn1.BIT_STRING, []byte{0}, signature))
}

func TestWhatCryptoX509WouldLetThrough(t *testing.T) {
	ca := must(testca.New(time.Now))
	leaf := must(ca.Sign(ca.Template("a.example"), nil)).Leaf
	issuer := ca.Intermediate
	oddKey := reissued(leaf, ca.IntermediateKey, func(f [][]byte) [][]byte {
		f[6] = padded(f[6])
		return f
	})
	version1 := reissued(issuer, ca.RootKey, func(f [][]byte) [][]byte { return f[1:7] })
	longKey := reissued(issuer, ca.RootKey, func(f [][]byte) [][]byte {
		f[6] = must(x509.MarshalPKIXPublicKey(&rsa.PublicKey{N: new(big.Int).SetBytes(bytes.Repeat([]byte{0xff}, MaxRSABits/8+1)), E: 65537}))
		return f
	})

	roots := NewRoots([]*x509.Certificate{ca.Root})
	must(roots.Build([][]byte{leaf.Raw, issuer.Raw}, time.Now())) // so that the path is cached
	for _, c := range []struct {
		leaf, issuer []byte
		want         string
	}{
		{padded(leaf.Raw), issuer.Raw, "stray bits"},
		{shifted(leaf), issuer.Raw, "stray bits"},
		{leaf.Raw, padded(issuer.Raw), "stray bits"},
		{oddKey, issuer.Raw, "usual DER"},
		{leaf.Raw, version1, "not a CA"},
		{leaf.Raw, longKey, "the limit is 8192"},
	} {
		if _, err := roots.Build([][]byte{c.leaf, c.issuer}, time.Now()); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
