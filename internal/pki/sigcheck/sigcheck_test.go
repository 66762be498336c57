package sigcheck

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func encode(r, s *big.Int) []byte { return must(asn1.Marshal(struct{ R, S *big.Int }{r, s})) }

func TestTableAgreesWithCryptoECDSA(t *testing.T) {
	key := testca.NewKey()
	table := must(newKeyTable(&key.PublicKey))
	compare := func(digest [32]byte, signature []byte) bool {
		t.Helper()
		want := ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature)
		if table.verify(digest, signature) != want {
			t.Fatalf("key %x, digest %x, signature %x: crypto/ecdsa says %v", must(key.Bytes()), digest, signature, want)
		}
		return want
	}

	order := elliptic.P256().Params().N
	digests := [][32]byte{{}, [32]byte(order.Bytes()), [32]byte(slices.Repeat([]byte{0xff}, 32))}
	for i := range 200 {
		digests = append(digests, sha256.Sum256([]byte{byte(i)}))
	}
	for i, digest := range digests {
		signature := must(ecdsa.SignASN1(rand.Reader, key, digest[:]))
		if !compare(digest, signature) || compare(sha256.Sum256(digest[:]), signature) {
			t.Fatal("the signature is not of its digest alone")
		}
		if i > 3 {
			continue
		}

		for bit := range 8 * len(signature) {
			flipped := slices.Clone(signature)
			flipped[bit/8] ^= 1 << (bit % 8)
			compare(digest, flipped)
			compare(digest, signature[:bit/8])
		}
		compare(digest, append(signature, 0))
		r, s, _ := parseSignature(signature)
		near := func(k *big.Int) []*big.Int {
			return []*big.Int{k, new(big.Int).Neg(k), new(big.Int).Add(k, order), new(big.Int).Sub(order, k), new(big.Int), big.NewInt(1), order}
		}
		for _, otherR := range near(r) {
			for _, otherS := range near(s) {
				compare(digest, encode(otherR, otherS))
			}
		}
	}

	// With r = s = 1 and a digest of −d, the point is the identity.
	minusD := new(big.Int).Sub(order, new(big.Int).SetBytes(must(key.Bytes())))
	if compare([32]byte(minusD.FillBytes(make([]byte, 32))), encode(big.NewInt(1), big.NewInt(1))) {
		t.Error("the identity is accepted")
	}
}

// busyChecker returns a Checker that has a table for a CA, and one of that CA's certificates.
func busyChecker(tb testing.TB) (*Checker, *testca.CA, *x509.Certificate) {
	ca := must(testca.New(time.Now))
	leaf := must(ca.Sign(ca.Template("example.com"), nil)).Leaf
	c := new(Checker)
	for range tableAfter {
		if len(c.tables) > 0 || !c.Signs(ca.Intermediate, leaf) {
			tb.Fatal("the table came early, or a good signature was refused")
		}
	}
	if len(c.tables) != 1 {
		tb.Fatal("a busy issuer has no table")
	}
	return c, ca, leaf
}

func TestABusyIssuerIsJudgedAsAnyOther(t *testing.T) {
	c, ca, leaf := busyChecker(t)
	changed := func(change func(*x509.Certificate)) *x509.Certificate {
		cert := *leaf
		change(&cert)
		return &cert
	}
	reissued := func(change func(*x509.Certificate)) *x509.Certificate {
		template := *ca.Intermediate
		change(&template)
		return must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, &template, ca.Root, template.PublicKey, ca.RootKey))))
	}
	namesake := must(testca.New(time.Now))
	namesakesLeaf := must(namesake.Sign(namesake.Template("example.com"), nil)).Leaf
	namesakesLeaf.RawIssuer = leaf.RawIssuer

	if !c.Signs(ca.Intermediate, leaf) || len(c.good) > 0 {
		t.Error("the table did not accept a good signature")
	}
	for name, pair := range map[string][2]*x509.Certificate{
		"another key":       {ca.Intermediate, namesakesLeaf},
		"other contents":    {ca.Intermediate, changed(func(c *x509.Certificate) { c.RawTBSCertificate = c.Raw })},
		"another issuer":    {ca.Intermediate, changed(func(c *x509.Certificate) { c.RawIssuer = c.RawSubject })},
		"another algorithm": {ca.Intermediate, changed(func(c *x509.Certificate) { c.SignatureAlgorithm = x509.ECDSAWithSHA384 })},
		"no keyCertSign":    {reissued(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCRLSign }), leaf},
		"no CA":             {reissued(func(c *x509.Certificate) { c.IsCA, c.MaxPathLen, c.MaxPathLenZero = false, -1, false }), leaf},
	} {
		if c.Signs(pair[0], pair[1]) || chain.Signs(pair[0], pair[1]) {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestMemoryIsBounded(t *testing.T) {
	c := new(Checker)
	for i := range 3 * maxCounted {
		c.count(issuerID{byte(i), byte(i >> 8)})
		c.keep(issuerID{byte(i), byte(i >> 8), 1}, nil)
		if len(c.good) > maxCounted || len(c.tables) > maxTables {
			t.Fatalf("%d counts and %d tables", len(c.good), len(c.tables))
		}
	}
}

func BenchmarkSigns(b *testing.B) {
	c, ca, leaf := busyChecker(b)
	for name, signs := range map[string]func(issuer, cert *x509.Certificate) bool{"table": c.Signs, "x509": chain.Signs} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				signs(ca.Intermediate, leaf)
			}
		})
	}
}
