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
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/big"
	mathrand "math/rand/v2"
	"slices"
	"strconv"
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
	dashes := strings.ReplaceAll(text, "-----", "\u2014\u2013")
	return map[string]string{
		"DER":                  string(der),
		"DER and newline":      string(der) + "\r\n",
		"PEM":                  text,
		"BOM":                  "\ufeff" + text,
		"CRLF":                 crlf,
		"one line":             strings.ReplaceAll(text, "\n", ""),
		"indented":             "crl: |\n \t" + strings.ReplaceAll(text, "\n", "\n \t"),
		"text around":          "0 0 é" + strings.Repeat("-", 1010) + "\n" + text + "the end\n",
		"with certificate":     strings.ReplaceAll(toPEM([]byte("other")), "X509 CRL", "CERTIFICATE") + text,
		"UTF-16LE":             must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("é\n" + crlf)),
		"UTF-16BE, no BOM":     must(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(text)),
		"bare base64":          base64.StdEncoding.EncodeToString(der) + "\n",
		"bare lines":           strings.Join(strings.Split(text, "\n")[1:strings.Count(text, "\n")-1], "\n"),
		"JSON":                 `{"data":{"crl":` + strconv.Quote(crlf) + `}}`,
		"en dashes":            dashes,
		"en dashes, UTF-16LE":  must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(dashes)),
		"en dashes, UTF-16BE":  must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(dashes)),
		"dashes lost":          strings.NewReplacer("CRL-----\n", "CRL\n", "-----END", "---END").Replace(text),
		"odd spaces":           strings.NewReplacer(" ", "\u00a0", "\n", "\u200b\n").Replace(text),
		"comments":             "# -----BEGIN X509 CRL-----\n" + strings.Replace(text, "\n", "\n # note\n", 2),
		"prose":                "BEGIN X509 CRL starts it, and END X509 CRL ends it.\n" + text,
		"PKCS#7":               string(pkcs7(el, der)),
		"PKCS#7, BER":          string(pkcs7(indefinite, der)),
		"PKCS#7, PEM":          relabel(toPEM(pkcs7(el, der)), "PKCS7"),
		"PKCS#7, from Windows": relabel(toPEM(pkcs7(indefinite, der)), "CERTIFICATE"),
		"UTF-32":               must(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewEncoder().String(text)),
	}
}

func relabel(text, label string) string { return strings.ReplaceAll(text, "X509 CRL", label) }

func indefinite(tag asn1.Tag, parts ...[]byte) []byte {
	return slices.Concat([]byte{byte(tag), 0x80}, slices.Concat(parts...), []byte{0, 0})
}

// pkcs7 is a SignedData with one other object and the lists.
func pkcs7(element func(asn1.Tag, ...[]byte) []byte, lists ...[]byte) []byte {
	contentType := func(n int) []byte { return must(stdasn1.Marshal(stdasn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, n})) }
	return element(asn1.SEQUENCE, contentType(2), element(constructed(0), element(asn1.SEQUENCE,
		integer(1), el(asn1.SET), element(asn1.SEQUENCE, contentType(1)),
		element(constructed(0), seq(integer(1))), element(constructed(1), lists...), el(asn1.SET))))
}

func splitAll(r io.Reader) (lists [][]byte, err error) {
	err = Split(r, func(der io.Reader) error {
		list, err := io.ReadAll(der)
		lists = append(lists, list)
		return err
	})
	return lists, err
}

func TestSeveralLists(t *testing.T) {
	ca := newCA(newKey(), 0)
	a, b := ca.der(spec{entries: many(1)}), ca.der(spec{entries: many(300)})
	inputs := map[string]string{
		"joined lines":       strings.TrimSpace(toPEM(a)) + toPEM(b),
		"one PKCS#7":         string(pkcs7(el, a, b)),
		"certificate amid":   toPEM(a) + relabel(toPEM(ca.cert.Raw), "CERTIFICATE") + toPEM(b),
		"appended in UTF-16": toPEM(a) + forms(b)["UTF-16LE"],
	}
	for name, first := range forms(a) {
		inputs[name] = first + forms(b)[name]
	}
	for name, in := range inputs {
		got, err := splitAll(strings.NewReader(in))
		if err != nil || !slices.EqualFunc(got, [][]byte{a, b}, bytes.Equal) {
			t.Errorf("%s: %d lists, %v", name, len(got), err)
		}
	}

	second := toPEM(b)
	for name, damaged := range map[string]string{
		"no BEGIN line": strings.TrimPrefix(second, "-----BEGIN X509 CRL-----"),
		"no END line":   strings.TrimSuffix(second, "-----END X509 CRL-----\n"),
		"cut in BEGIN":  second[:15],
		"a line lost":   second[:90] + second[155:],
	} {
		if _, err := splitAll(strings.NewReader(toPEM(a) + damaged)); !errors.Is(err, ErrMalformed) {
			t.Errorf("a second list with %s: %v", name, err)
		}
	}
	if _, err := splitAll(bytes.NewReader(bytes.Repeat(a, MaxLists+1))); !errors.Is(err, ErrTooLarge) {
		t.Errorf("too many lists: %v", err)
	}
}

func TestForms(t *testing.T) {
	ca := newCA(newKey(), 0)
	for _, n := range []int{0, 1000} {
		der := ca.der(spec{entries: many(n)})
		for name, form := range forms(der) {
			got, err := splitAll(iotest.OneByteReader(strings.NewReader(form)))
			if err != nil || len(got) != 1 || !bytes.Equal(got[0], der) {
				t.Errorf("%s: Split gave %d lists, %v", name, len(got), err)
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
	for _, whole := range []string{string(der), strings.TrimRight(text, "-\n"), string(pkcs7(indefinite, der))} {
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
		{seq(pkcs1(4)), "MD5"}, {seq(pkcs1(2)), "MD2"},
		{seq(pkcs1(10)), "bad parameters"}, {seq(pkcs1(99)), "1.2.840.113549.1.1.99"},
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
		lists, err := splitAll(bytes.NewReader(data))
		if err != nil || sha256.Sum256(lists[0]) != l.Hash {
			t.Fatalf("Split disagrees with Read: %v", err)
		}
		if std, err := x509.ParseRevocationList(lists[0]); err == nil {
			agree(t, l, std)
		}
		if s := Check([]*x509.Certificate{leaf.cert, ca.cert}, []*List{l}, testTime()); s.CoveredBy != nil {
			t.Fatal("covered, though the issuer signed only a delta and a list from the future")
		}
	})
}

// "openssl crl -text" prints the issuer's name and the list's URLs before the PEM block.
func TestWordsThatEndLikeABoundary(t *testing.T) {
	der := newCA(newKey(), 0).der(spec{})
	for _, prose := range []string{"Issuer: CN = BACKEND CRL-CA", "URI:http://ca.test/FRONTEND.CRL-2", "Issuer: CN = Acme-END ENTITY CRL Signer"} {
		if _, err := Read(strings.NewReader(prose + "\n" + toPEM(der))); err != nil {
			t.Errorf("%s: %v", prose, err)
		}
	}
}
