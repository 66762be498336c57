package tbs

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
)

func issue(tb testing.TB, edit func(*x509.Certificate), names ...string) *x509.Certificate {
	tb.Helper()
	ca, err := testca.New(time.Now)
	if err != nil {
		tb.Fatal(err)
	}
	template := ca.Template(names...)
	edit(template)
	cert, err := ca.Sign(template, nil)
	if err != nil {
		tb.Fatal(err)
	}
	return cert.Leaf
}

func TestNames(t *testing.T) {
	for _, tc := range []struct {
		commonName string
		sans       []string
		want       string
	}{
		{"ignored.example", []string{"B.example", "a.example", "b.example", "192.0.2.1"}, "b.example a.example 192.0.2.1"},
		{"Host.example", nil, "host.example"},
		{"192.0.2.1", nil, "192.0.2.1"},
		{"Mail Gateway", []string{"ops@example.com", "spiffe://prod/web"}, "ops@example.com spiffe://prod/web cn:mail gateway"},
		{"", nil, "cn:"},
	} {
		cert := issue(t, func(c *x509.Certificate) { c.Subject.CommonName = tc.commonName }, tc.sans...)
		facts, err := Parse(cert.RawTBSCertificate)
		if err != nil {
			t.Fatal(err)
		}
		if got := strings.Trim(fmt.Sprint(facts.Names), "[]"); got != tc.want {
			t.Errorf("got names %q, want %q", got, tc.want)
		}
	}
}

func TestLimits(t *testing.T) {
	many := make([]string, MaxNames+1)
	for i := range many {
		many[i] = fmt.Sprintf("%d.example", i)
	}
	for want, names := range map[string][]string{"2049 names": many, "1025 bytes": {strings.Repeat("a", 1025)}} {
		if _, err := Parse(issue(t, func(*x509.Certificate) {}, names...).RawTBSCertificate); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}

func TestStripLeavesWhatTheCAWouldHaveSigned(t *testing.T) {
	ca, err := testca.New(time.Now)
	if err != nil {
		t.Fatal(err)
	}
	key, template := testca.NewKey(), ca.Template("a.example")
	template.SerialNumber = big.NewInt(1)
	signed := func(arcs ...int) []byte {
		template.ExtraExtensions = nil
		for _, arc := range arcs {
			template.ExtraExtensions = append(template.ExtraExtensions,
				pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, arc}, Critical: arc == 3, Value: asn1.NullBytes})
		}
		cert, err := ca.Sign(template, key)
		if err != nil {
			t.Fatal(err)
		}
		return cert.Leaf.RawTBSCertificate
	}
	for _, arcs := range [][]int{{9}, {2, 9}, {9, 3}} {
		if got, err := Strip(signed(arcs...)); err != nil || !bytes.Equal(got, signed(9)) {
			t.Errorf("with extensions %v: got %x, %v", arcs, got, err)
		}
	}
}

// Parse must agree with crypto/x509, which is what clients believe.
func FuzzParse(f *testing.F) {
	f.Add(issue(f, func(c *x509.Certificate) { c.Subject.CommonName = "x y" }, "192.0.2.1", "a@example.com").RawTBSCertificate)
	f.Add(issue(f, func(c *x509.Certificate) { c.NotAfter = c.NotAfter.AddDate(50, 0, 0) }, "a.example", "B.example").RawTBSCertificate)
	f.Fuzz(func(t *testing.T, der []byte) {
		facts, err := Parse(der)
		if err != nil {
			return
		}
		if _, err := ID([32]byte{}, der); err != nil {
			t.Errorf("no ID: %v", err)
		}
		cert, err := Unsigned(der)
		if err != nil {
			return
		}
		if !facts.NotAfter.Equal(cert.NotAfter) || !bytes.Equal(facts.SPKI, cert.RawSubjectPublicKeyInfo) ||
			new(big.Int).SetBytes(facts.Serial).Cmp(cert.SerialNumber) != 0 {
			t.Errorf("facts %+v differ from crypto/x509's", facts)
		}
		for _, host := range cert.DNSNames {
			if !slices.Contains(facts.Names, names.New(names.DNS, []byte(host))) {
				t.Errorf("%q is not among %v", host, facts.Names)
			}
		}
	})
}
