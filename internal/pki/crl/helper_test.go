package crl

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	stdasn1 "encoding/asn1"
	"encoding/pem"
	"fmt"
	"math/big"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"
)

func testTime() time.Time { return time.Date(2025, 6, 1, 0, 0, 0, 0, time.UTC) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type testCA struct {
	cert *x509.Certificate
	key  crypto.Signer
}

func newKey() crypto.Signer { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func template(name string, serial int64, isCA bool) *x509.Certificate {
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, SerialNumber: big.NewInt(serial),
		NotBefore: testTime().AddDate(-1, 0, 0), NotAfter: testTime().AddDate(1, 0, 0),
		BasicConstraintsValid: true, IsCA: isCA,
	}
}

func newCA(key crypto.Signer, usage x509.KeyUsage) testCA {
	t := template("Test CA", 1, true)
	t.KeyUsage = usage
	return testCA{must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, t, t, key.Public(), key)))), key}
}

func (ca testCA) issue(t *x509.Certificate, extensions ...pkix.Extension) testCA {
	key := newKey()
	t.ExtraExtensions = extensions
	return testCA{must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, t, ca.cert, key.Public(), ca.key)))), key}
}

// Lists are put together from DER pieces, since crypto/x509 will not write the odd ones.

func el(tag asn1.Tag, parts ...[]byte) []byte { return wrap(tag, slices.Concat(parts...)) }
func seq(parts ...[]byte) []byte              { return el(asn1.SEQUENCE, parts...) }
func integer(n int64) []byte                  { return must(stdasn1.Marshal(n)) }
func hours(n int) []byte                      { return must(stdasn1.Marshal(testTime().Add(time.Duration(n) * time.Hour))) }
func flag(n uint8) []byte                     { return el(primitive(n), []byte{0xff}) }
func pointName(uri string) []byte {
	return el(constructed(0), el(constructed(0), el(tagURI, []byte(uri))))
}

func ext(id oid, value []byte) []byte {
	return seq(el(asn1.OBJECT_IDENTIFIER, []byte(id)), el(asn1.BOOLEAN, []byte{0xff}), el(asn1.OCTET_STRING, value))
}

func reason(code byte) []byte { return ext(oidReasonCode, el(asn1.ENUM, []byte{code})) }

func entry(serial int64, extensions ...[]byte) []byte {
	if len(extensions) == 0 {
		return seq(integer(serial), hours(-2))
	}
	return seq(integer(serial), hours(-2), seq(extensions...))
}

// spec describes a list. Its zero value is a fresh, empty, complete one.
type spec struct {
	v1                  bool
	algorithm, issuer   []byte
	dates               [][]byte
	entries, extensions [][]byte
}

func (ca testCA) der(s spec) []byte {
	if s.algorithm == nil {
		s.algorithm = seq(must(stdasn1.Marshal(stdasn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2})))
	}
	if s.issuer == nil {
		s.issuer = ca.cert.RawSubject
	}
	if s.dates == nil {
		s.dates = [][]byte{hours(-1), hours(1)}
	}
	fields := append([][]byte{integer(1), s.algorithm, s.issuer}, s.dates...)
	if s.v1 {
		fields = fields[1:]
	}
	if s.entries != nil {
		fields = append(fields, seq(s.entries...))
	}
	if s.extensions != nil {
		fields = append(fields, el(constructed(0), seq(s.extensions...)))
	}
	tbs := seq(fields...)
	digest := sha256.Sum256(tbs)
	return seq(tbs, s.algorithm, el(asn1.BIT_STRING, []byte{0}, must(ca.key.Sign(rand.Reader, digest[:], crypto.SHA256))))
}

func (ca testCA) list(tb testing.TB, s spec) *List {
	tb.Helper()
	return read(tb, ca.der(s))
}

func read(tb testing.TB, data []byte) *List {
	tb.Helper()
	l, err := Read(bytes.NewReader(data))
	if err != nil {
		tb.Fatal(err)
	}
	return l
}

func toPEM(der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}))
}

func many(n int) [][]byte {
	entries := make([][]byte, n)
	for i := range entries {
		entries[i] = entry(int64(i))
	}
	return entries
}

// agree compares a list with what crypto/x509 makes of the same bytes.
func agree(tb testing.TB, l *List, std *x509.RevocationList) {
	tb.Helper()
	if l.Hash != sha256.Sum256(std.Raw) || l.Size != int64(len(std.Raw)) || !bytes.Equal(l.RawIssuer, std.RawIssuer) ||
		!l.ThisUpdate.Equal(std.ThisUpdate) || !l.NextUpdate.Equal(std.NextUpdate) ||
		l.Number.String() != std.Number.String() || l.Entries != len(std.RevokedCertificateEntries) {
		tb.Fatalf("got %+v, want %+v", l, std)
	}
	var want []SerialKey
	for _, e := range std.RevokedCertificateEntries {
		if e.ReasonCode != reasonRemoveFromCRL {
			want = append(want, KeyOf(&x509.Certificate{SerialNumber: e.SerialNumber}))
		}
	}
	slices.SortFunc(want, func(a, b SerialKey) int { return bytes.Compare(a[:], b[:]) })
	if !l.foreign && !slices.Equal(l.revoked, slices.Compact(want)) {
		tb.Fatalf("the %d revoked serial numbers differ from crypto/x509's", len(l.revoked))
	}
}

// A Status is what lists say of a chain. Exactly one of Revoked, CoveredBy and Err is set.
type Status struct {
	Revoked *Revocation
	// CoveredBy holds, for each certificate but the root, the lists that would name it if it were revoked.
	CoveredBy [][]*List
	// Err says why the chain is not covered. It wraps each cause that applies to the first such certificate.
	Err error
}

// Check judges a chain, as [FindRevocation] takes it, at the given time.
func Check(chain []*x509.Certificate, lists []*List, now time.Time) Status {
	if len(chain) < 2 {
		return Status{Err: fmt.Errorf("%w: the chain has no issuer", ErrNoList)}
	}
	if r := FindRevocation(chain, lists); r != nil {
		return Status{Revoked: r}
	}
	var by [][]*List
	for i, cert := range chain[:len(chain)-1] {
		var candidates []Candidate
		for _, l := range lists {
			candidates = append(candidates, Candidate{List: l, Signer: chain[i+1]})
		}
		covering, err := Cover(cert, chain[i+1], candidates, now)
		if err != nil {
			return Status{Err: fmt.Errorf("certificate %d of the chain (%q): %w", i+1, cert.Subject, err)}
		}
		by = append(by, covering)
	}
	return Status{CoveredBy: by}
}
