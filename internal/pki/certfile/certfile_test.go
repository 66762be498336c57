package certfile

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
	"software.sslmate.com/src/go-pkcs12"

	"github.com/ctstaple/ctstaple/internal/fileio"
)

const password = "sésame"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func fixture(name string) string { return string(must(os.ReadFile(filepath.Join("testdata", name)))) }

func withPassword(p string) Options {
	return Options{Password: func() ([]byte, error) { return []byte(p), nil }}
}

func armor(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

// clean reads chain.pem and its key with the standard library alone.
func clean() (chain []*x509.Certificate, key crypto.Signer) {
	for b, rest := pem.Decode([]byte(fixture("chain.pem") + fixture("sec1.key"))); b != nil; b, rest = pem.Decode(rest) {
		switch b.Type {
		case "CERTIFICATE":
			chain = append(chain, must(x509.ParseCertificate(b.Bytes)))
		case "EC PRIVATE KEY":
			key = must(x509.ParseECPrivateKey(b.Bytes))
		}
	}
	return chain, key
}

func encode(certs ...*x509.Certificate) string {
	var ders [][]byte
	for _, c := range certs {
		ders = append(ders, c.Raw)
	}
	return string(EncodeChain(ders))
}

func chainOf(data string, opts Options) ([]*x509.Certificate, error) {
	f, err := Parse("in", []byte(data), opts)
	if err != nil {
		return nil, err
	}
	return f.Chain()
}

func wantChain(t *testing.T, data string, opts Options, want ...*x509.Certificate) {
	t.Helper()
	got, err := chainOf(data, opts)
	if err != nil || !slices.EqualFunc(got, want, (*x509.Certificate).Equal) {
		t.Errorf("got %d certificates, %v; want the %d expected, in order", len(got), err, len(want))
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one with %q", err, part)
		}
	}
}

func TestEveryFormGivesTheCleanChain(t *testing.T) {
	c, key := clean()
	text := fixture("chain.pem")
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy, s string) string {
		return must(unicode.UTF16(order, bom).NewEncoder().String(s))
	}
	forms := map[string]string{
		"BOM":             "\ufeff" + encode(c[0]) + "\ufeff" + encode(c[1:]...),
		"UTF-16LE":        utf16(unicode.LittleEndian, unicode.UseBOM, text),
		"UTF-16BE":        utf16(unicode.BigEndian, unicode.IgnoreBOM, text),
		"UTF-16 appended": encode(c[0]) + utf16(unicode.LittleEndian, unicode.UseBOM, encode(c[1:]...)),
		"ASCII appended":  utf16(unicode.LittleEndian, unicode.UseBOM, encode(c[0])) + encode(c[1:]...),
		"CRLF":            strings.ReplaceAll(text, "\n", "\r\n"),
		"indented":        "cert: |\n\t" + strings.ReplaceAll(text, "\n", " \n    "),
		"joined":          strings.ReplaceAll(text, "-\n-", "--"),
		"one line":        strings.ReplaceAll(text, "\n", " "),
		"JSON":            `{"chain":"` + strings.ReplaceAll(text, "\n", `\n`) + `"}`,
		"dashes":          strings.ReplaceAll(text, "-----", "—–"),
		"no-break spaces": strings.ReplaceAll(text, " ", "\u00a0"),
		"commented out":   "#" + strings.ReplaceAll(encode(issue("old", false, nil, nil).cert), "\n", "\n#") + "\n" + text,
		"starts with 0":   "0 s:CN = example.test\n" + text,
		"duplicates":      encode(c[2], c[0], c[1], c[0], c[2]),
		"with a key":      fixture("sec1.key") + text,
		"encrypted keys":  fixture("legacy.key") + text + fixture("pbkdf2.key"),
		"DER":             string(slices.Concat(c[1].Raw, c[0].Raw, c[2].Raw)) + "\n",
		"bare base64":     base64.StdEncoding.EncodeToString([]byte(fixture("der.p7b"))),
		"mislabelled":     armor("CERTIFICATE", []byte(fixture("der.p7b"))),
		"passwordless":    string(must(pkcs12.Passwordless.Encode(key, c[0], c[1:], ""))),
		"trust store":     string(must(pkcs12.Modern2023.EncodeTrustStore(c, ""))),
	}
	for _, name := range []string{"chain.pem", "text.pem", "trusted.pem", "bags.pem", "pkcs7.pem", "der.p7b", "ber.p7b", "nopassword.p12", "nokey.p12"} {
		forms[name] = fixture(name)
	}
	for name, data := range forms {
		t.Run(name, func(t *testing.T) {
			wantChain(t, data, Options{Password: func() ([]byte, error) {
				t.Error("asked for a password")
				return nil, ErrPasswordNeeded
			}}, c...)
		})
	}
	if encode(c...) != text {
		t.Error("EncodeChain differs from OpenSSL")
	}
}

func TestDamageIsNamed(t *testing.T) {
	c, _ := clean()
	leaf, ca := encode(c[0]), encode(c[1])
	lines := strings.SplitAfter(ca, "\n")
	for name, tc := range map[string]struct{ data, want string }{
		"bad character": {"\n" + ca[:40] + "!" + ca[41:] + leaf, "CERTIFICATE block at line 2 is damaged: it is not valid base64"},
		"lost line":     {strings.Replace(ca, lines[3], "", 1) + leaf, "block at line 1 is damaged"},
		"no END":        {strings.Join(lines[:4], "") + leaf, "block at line 1 is damaged: it has no END"},
		"no BEGIN":      {leaf + strings.Join(lines[1:], ""), "no BEGIN"},
		"neither":       {strings.Join(lines[1:4], "") + leaf, "block at line 1 is damaged"},
		"wrong END":     {strings.Replace(ca, "END CERTIFICATE", "END X509 CRL", 1) + leaf, "does not match"},
		"cut DER":       {string(c[0].Raw) + string(c[1].Raw[:100]), "cut short"},
		"deep BER":      {strings.Repeat("\x30\x80", 1000), "damaged"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := chainOf(tc.data, Options{})
			wantError(t, err, "in: ", tc.want)
		})
	}
	for n := len("-----B"); n <= strings.LastIndex(ca, "E"); n++ {
		if _, err := chainOf(leaf+ca[:n], Options{}); err == nil {
			t.Errorf("a block cut after %d bytes was dropped in silence", n)
		}
	}
}

func TestChangedByteNeverHidesACertificate(t *testing.T) {
	c, _ := clean()
	for i := range c[1].Raw {
		for _, b := range []byte{0, tagInteger, tagBitString, tagOctetString, tagOID, tagSequence, 0x80} {
			der := bytes.Clone(c[1].Raw)
			der[i] = b
			if certs, err := must(Parse("in", slices.Concat(c[0].Raw, der), Options{})).Certificates(); err == nil && len(certs) != 2 {
				t.Errorf("with byte %d set to %#x the certificate was dropped in silence", i, b)
			}
		}
	}
}

func TestWrongKindOfFile(t *testing.T) {
	ca := issue("CA", true, nil, nil)
	csr := must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, ca.key))
	crl := must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{Number: ca.cert.SerialNumber, NextUpdate: time.Now()}, ca.cert, ca.key))
	public := ca.cert.RawSubjectPublicKeyInfo
	for want, files := range map[string][]string{
		"(CSR)":       {string(csr), armor("NEW CERTIFICATE REQUEST", csr)},
		"(CRL)":       {string(crl), armor("X509 CRL", crl)},
		"public key":  {string(public), armor("PUBLIC KEY", public)},
		"private key": {fixture("sec1.key"), fixture("des3.der")},
		"is empty":    {"", "\ufeff \r\n"},
		"is not PEM":  {"<html>Not found</html>"},
		"unpack":      {"PK\x03\x04"},
		"too large":   {strings.Repeat("-END A-\n", maxItems+1)},
	} {
		for _, data := range files {
			_, err := chainOf(data, Options{})
			wantError(t, err, "in: ", want)
		}
	}
}

func TestRead(t *testing.T) {
	c, _ := clean()
	for _, path := range []string{"-", "testdata/chain.pem"} {
		f := must(Read(path, Options{Stdin: strings.NewReader(encode(c...))}))
		if got := must(f.Certificates()); encode(got...) != encode(c...) {
			t.Errorf("%s: other certificates", path)
		}
	}
	_, err := Read("testdata", Options{})
	wantError(t, err, "testdata: is a folder")
	_, err = Read("-", Options{})
	wantError(t, err, "standard input")
	if _, err := Read("testdata/absent", Options{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("absent file: %v", err)
	}
	if _, err := Read("-", Options{Stdin: bytes.NewReader(make([]byte, MaxSize+1))}); !errors.Is(err, fileio.ErrTooLarge) {
		t.Errorf("large file: %v", err)
	}
}

func TestRoots(t *testing.T) {
	c, _ := clean()
	bad := armor("CERTIFICATE", []byte("\x30\x02\x30\x00"))
	for data, want := range map[string][]string{
		bad + encode(c[2]):     {"block at line 1"},
		fixture("trusted.pem"): {`"CN=example.test" is marked`, `"CN=Intermediate" is marked`},
	} {
		roots, warnings, err := must(Parse("in", []byte(data), Options{})).Roots()
		if err != nil || encode(roots...) != encode(c[2]) || len(warnings) != len(want) {
			t.Fatalf("got %d roots, %v, %v", len(roots), warnings, err)
		}
		wantError(t, errors.Join(warnings...), want...)
	}
	_, _, err := must(Parse("in", []byte(bad+fixture("sec1.key")), Options{})).Roots()
	wantError(t, err, "no usable root")
	_, _, err = must(Read("testdata/sec1.key", Options{})).Roots()
	wantError(t, err, "no certificate")
}

func FuzzParse(f *testing.F) {
	for _, entry := range must(os.ReadDir("testdata")) {
		if !entry.IsDir() {
			f.Add([]byte(fixture(entry.Name())))
		}
	}
	c, _ := clean()
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Parse("in", data, withPassword(password))
		if err != nil {
			return
		}
		if key, err := file.Key(c[0]); err == nil && !sameKey(key.Public(), c[0].PublicKey) {
			t.Error("got another certificate's key")
		}
		if roots, _, err := file.Roots(); err == nil && len(roots) == 0 {
			t.Error("no roots and no error")
		}
		if chain, err := file.Chain(); err == nil {
			if again, err := chainOf(encode(chain...), Options{}); err != nil || encode(again...) != encode(chain...) {
				t.Errorf("the chain changed when read again: %v", err)
			}
		}
	})
}
