package crl

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	stdasn1 "encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/big"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func forms(der []byte) map[string]string {
	text := toPEM(der)
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"DER":              string(der),
		"DER and newline":  string(der) + "\r\n",
		"PEM":              text,
		"BOM":              "\ufeff" + text,
		"CRLF":             crlf,
		"one line":         strings.ReplaceAll(text, "\n", ""),
		"indented":         "crl: |\n \t" + strings.ReplaceAll(text, "\n", "\n \t"),
		"text around":      "0 0 é" + strings.Repeat("-", 1010) + "\n" + text + "the end\n",
		"with certificate": strings.ReplaceAll(toPEM([]byte("other")), "X509 CRL", "CERTIFICATE") + text,
		"UTF-16LE":         must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("é\n" + crlf)),
		"UTF-16BE, no BOM": must(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(text)),
		"UTF-32":           must(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewEncoder().String(text)),
	}
}

func TestForms(t *testing.T) {
	ca := newCA(newKey(), 0)
	for _, n := range []int{0, 1000} {
		der := ca.der(spec{entries: many(n)})
		for name, form := range forms(der) {
			got, err := io.ReadAll(DER(iotest.OneByteReader(strings.NewReader(form))))
			if err != nil || !bytes.Equal(got, der) {
				t.Errorf("%s: DER gave %d of %d bytes, %v", name, len(got), len(der), err)
			}
			l, err := Read(&eagerEOF{strings.NewReader(form)})
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			agree(t, l, must(x509.ParseRevocationList(der)))
		}
	}
}

// eagerEOF reports the end together with the last bytes, as an HTTP body does.
type eagerEOF struct{ r *strings.Reader }

func (e *eagerEOF) Read(p []byte) (int, error) {
	n, err := e.r.Read(p)
	if e.r.Len() == 0 {
		err = io.EOF
	}
	return n, err
}

func TestMalformed(t *testing.T) {
	ca := newCA(newKey(), 0)
	der := ca.der(spec{entries: many(3)})
	text, number := toPEM(der), ext(oidNumber, integer(1))
	inputs := map[string]string{
		"HTML":             "<html>Not found</html>",
		"certificate":      string(ca.cert.Raw),
		"two DER":          string(der) + string(der),
		"two PEM":          text + text,
		"two in one block": toPEM(slices.Concat(der, der)),
		"damaged PEM":      text[:40] + "!" + text[41:],
		"wrong end marker": strings.Replace(text, "END X509 CRL", "END CERTIFICATE", 1),
		"indefinite":       "\x30\x80" + string(der[4:]),
		"no dates":         string(ca.der(spec{dates: [][]byte{}})),
		"bad date":         string(ca.der(spec{dates: [][]byte{hours(0), el(asn1.UTCTime, []byte("251301000000Z"))}})),
		"bad entry":        string(ca.der(spec{entries: [][]byte{seq(integer(1))}})),
		"two reasons":      string(ca.der(spec{entries: [][]byte{entry(1, reason(1), reason(8))}})),
		"two numbers":      string(ca.der(spec{extensions: [][]byte{number, number}})),
		"bad scope":        string(ca.der(spec{extensions: [][]byte{ext(oidIssuingPoint, seq(flag(9)))}})),
	}
	for _, whole := range []string{string(der), strings.TrimSpace(text)} {
		for n := range len(whole) {
			inputs[fmt.Sprint(n, " bytes of ", len(whole))] = whole[:n]
		}
	}
	for name, in := range inputs {
		if _, err := Read(strings.NewReader(in)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestReadErrorIsPassedOn(t *testing.T) {
	der := newCA(newKey(), 0).der(spec{entries: many(3)})
	broken := fmt.Errorf("connection dropped: %w", io.EOF)
	for _, whole := range []string{string(der), toPEM(der)} {
		for n := range len(whole) + 1 {
			if _, err := Read(io.MultiReader(strings.NewReader(whole[:n]), iotest.ErrReader(broken))); !errors.Is(err, broken) {
				t.Fatalf("after %d bytes: %v", n, err)
			}
		}
	}
}

func TestLimits(t *testing.T) {
	ca := newCA(newKey(), 0)
	ed := seq(must(stdasn1.Marshal(stdasn1.ObjectIdentifier{1, 3, 101, 112})))
	for name, c := range map[string]struct {
		in   []byte
		want error
	}{
		"at the limit, cut short": {[]byte("\x30\x84\x07\xff\xff\xfa"), ErrMalformed},
		"one more":                {[]byte("\x30\x84\x07\xff\xff\xfb"), ErrTooLarge},
		"one more, PEM":           {[]byte(toPEM([]byte("\x30\x84\x07\xff\xff\xfb"))), ErrTooLarge},
		"Ed25519":                 {slices.Concat([]byte("\x30\x83\x50\x00\x00\x30\x83\x40\x00\x00"), ed), ErrTooLarge},
		"entry":                   {ca.der(spec{entries: [][]byte{entry(1, ext("\x2a", make([]byte, maxField)))}}), ErrTooLarge},
	} {
		if _, err := Read(bytes.NewReader(c.in)); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := Read(&inputLimit{r: strings.NewReader(strings.Repeat("text", 5000)), left: 10000}); !errors.Is(err, ErrTooLarge) {
		t.Errorf("endless text: %v", err)
	}
}

func TestSerialKeys(t *testing.T) {
	// The start of `printf '\x01' | sha256sum`.
	if got := KeyOfSerial([]byte{1}); hex.EncodeToString(got[:]) != "4bf5122f344554c53bde2ebb8cd2b7e3" {
		t.Errorf("key of 1: %x", got)
	}
	for bits := range uint(200) {
		for _, d := range []int64{-1, 0, 1} {
			n := new(big.Int).Add(new(big.Int).Lsh(big.NewInt(1), bits), big.NewInt(d))
			for _, n := range []*big.Int{n, new(big.Int).Neg(n)} {
				if KeyOf(&x509.Certificate{SerialNumber: n}) != KeyOfSerial(must(stdasn1.Marshal(n))[2:]) {
					t.Errorf("wrong key for %v", n)
				}
			}
		}
	}
}

func TestAgainstStandardLibrary(t *testing.T) {
	rsaKey := must(rsa.GenerateKey(rand.Reader, 2048))
	ecKey := must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	random := mathrand.New(mathrand.NewPCG(1, 2))
	stranger := newCA(newKey(), 0)
	for algorithm, key := range map[x509.SignatureAlgorithm]crypto.Signer{
		x509.SHA256WithRSA: rsaKey, x509.SHA384WithRSA: rsaKey, x509.SHA512WithRSA: rsaKey,
		x509.SHA256WithRSAPSS: rsaKey, x509.SHA384WithRSAPSS: rsaKey, x509.SHA512WithRSAPSS: rsaKey,
		x509.ECDSAWithSHA256: ecKey, x509.ECDSAWithSHA384: ecKey, x509.ECDSAWithSHA512: ecKey,
		x509.PureEd25519: ed25519.NewKeyFromSeed(make([]byte, 32)),
	} {
		ca := newCA(key, x509.KeyUsageCRLSign)
		list := &x509.RevocationList{
			SignatureAlgorithm: algorithm, Number: big.NewInt(random.Int64()),
			ThisUpdate: testTime(), NextUpdate: testTime().AddDate(random.IntN(60), 0, 1),
		}
		for range 3000 {
			serial := big.NewInt(int64(random.Uint64()) >> random.IntN(64))
			list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, x509.RevocationListEntry{
				SerialNumber: serial.Lsh(serial, random.UintN(160)), RevocationTime: testTime(), ReasonCode: random.IntN(11),
			})
		}
		der := must(x509.CreateRevocationList(rand.Reader, list, ca.cert, key))
		l := read(t, der)
		agree(t, l, must(x509.ParseRevocationList(der)))
		if _, err := l.Verify(ca.cert); err != nil {
			t.Errorf("%v: %v", algorithm, err)
		}
		if _, err := l.Verify(stranger.cert); !errors.Is(err, ErrSignature) {
			t.Errorf("%v, another key: %v", algorithm, err)
		}
		der[len(der)-1] ^= 1
		if _, err := read(t, der).Verify(ca.cert); !errors.Is(err, ErrSignature) {
			t.Errorf("%v, damaged: %v", algorithm, err)
		}
	}
}

func TestEveryByteIsChecked(t *testing.T) {
	ca := newCA(newKey(), 0)
	der := ca.der(spec{entries: [][]byte{entry(7, reason(1))}, extensions: [][]byte{ext(oidNumber, integer(3))}})
	for i := range der {
		damaged := slices.Clone(der)
		damaged[i] ^= 1
		if l, err := Read(bytes.NewReader(damaged)); err == nil {
			if _, err := l.Verify(ca.cert); err == nil {
				t.Errorf("damage to byte %d went unnoticed", i)
			}
		}
	}
}

func TestWeakAlgorithmsAreNamed(t *testing.T) {
	ca := newCA(newKey(), 0)
	pkcs1 := func(n int) []byte { return must(stdasn1.Marshal(stdasn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, n})) }
	for _, c := range []struct {
		algorithm []byte
		want      string
	}{
		{seq(pkcs1(5)), "SHA-1"}, {seq(pkcs1(10), seq()), "SHA-1"}, {seq(pkcs1(4)), "MD5"},
		{seq(pkcs1(10)), "bad parameters"}, {seq(pkcs1(14)), "1.2.840.113549.1.1.14"},
	} {
		_, err := ca.list(t, spec{algorithm: c.algorithm}).Verify(ca.cert)
		if !errors.Is(err, ErrAlgorithm) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want %s, got %v", c.want, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	ca := newCA(newKey(), 0)
	leaf := ca.issue(template("leaf", 7, false))
	f.Add(ca.der(spec{v1: true, dates: [][]byte{hours(1)}}))
	for _, form := range forms(ca.der(spec{
		entries: [][]byte{entry(-1), entry(7, reason(6), ext(oidCertificateIssuer, seq(el(tagDirectoryName, ca.cert.RawSubject))))},
		extensions: [][]byte{
			ext(oidNumber, integer(2)), ext(oidDeltaIndicator, integer(1)), ext(oidFreshest, seq(seq(pointName("http://a.test/d")))),
			ext(oidIssuingPoint, seq(pointName("http://a.test/1"), el(primitive(3), []byte{5, 0x60}), flag(4))),
		},
	})) {
		f.Add([]byte(form))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		l, err := Read(bytes.NewReader(data))
		if err != nil {
			if !errors.Is(err, ErrMalformed) && !errors.Is(err, ErrTooLarge) {
				t.Fatalf("unclassified error: %v", err)
			}
			return
		}
		der, err := io.ReadAll(DER(bytes.NewReader(data)))
		if err != nil || sha256.Sum256(der) != l.Hash {
			t.Fatalf("DER disagrees with Read: %v", err)
		}
		if std, err := x509.ParseRevocationList(der); err == nil {
			agree(t, l, std)
		}
		if s := Check([]*x509.Certificate{leaf.cert, ca.cert}, []*List{l}, testTime()); s.CoveredBy != nil {
			t.Fatal("covered, though the issuer signed only a delta and a list from the future")
		}
	})
}
