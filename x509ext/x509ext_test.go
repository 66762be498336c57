package x509ext

import (
	"bytes"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/proof"
)

func core(tb testing.TB) []byte {
	tb.Helper()
	b, err := Staple{Head: proof.SignedHead{Time: time.UnixMilli(1)}}.Marshal()
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

func TestSections(t *testing.T) {
	for sections, want := range map[string]string{
		"":                             "",
		"\x01\x00\x02ab":               "ab",
		"\x07\x00\x01z":                "",
		"\x01\x00\x02ab\x07\x00\x01z":  "ab",
		"\x01\x00\x02ab\x01\x00\x02cd": "malformed",
		"\x07\x00\x01z\x01\x00\x02ab":  "malformed",
		"\x00\x00\x01z":                "malformed",
		"\x01\x00\x00":                 "malformed",
		"\x01\x00\x03ab":               "malformed",
		"\x07\x20\x00" + string(make([]byte, MaxSize)): "malformed",
	} {
		staple, err := Parse(append(core(t), sections...))
		got := string(staple.Presence)
		if errors.Is(err, proof.ErrMalformed) {
			got = "malformed"
		}
		if got != want {
			t.Errorf("%.20q: got %q, %v; want %q", sections, got, err, want)
		}
	}
	if _, err := Parse([]byte{2}); !errors.Is(err, proof.ErrMalformed) || !strings.Contains(err.Error(), "unknown staple version 2") {
		t.Errorf("a later version: %v", err)
	}
	if _, err := (Staple{Presence: make([]byte, MaxSize)}).Marshal(); err == nil {
		t.Error("wrote a staple that Parse would refuse")
	}
}

func TestCarriers(t *testing.T) {
	staples := [][]byte{core(t), []byte("second")}
	der, err := NewCertificate(staples)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	const oid = "1.2.840.113556.1.8000.2554.27623.32033.61538.16683.43328.10388371.15854"
	if e := cert.Extensions[len(cert.Extensions)-1]; e.Id.String() != oid || e.Critical || !cert.IsCA || cert.CheckSignatureFrom(cert) != nil {
		t.Errorf("the carrier is not a self-signed CA with a non-critical %s: %+v", oid, e)
	}
	if got, err := FromCertificate(der); err != nil || !slices.EqualFunc(got, staples, bytes.Equal) || !IsCarrier(der) {
		t.Errorf("got %q, %v", got, err)
	}
	ca, err := testca.New(time.Now)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := FromCertificate(ca.Root.Raw); got != nil || err != nil || IsCarrier(ca.Root.Raw) {
		t.Errorf("an ordinary certificate: got %q, %v", got, err)
	}

	if got, ok := FromSCT(NewSCT(staples[0])); !ok || !bytes.Equal(got, staples[0]) {
		t.Errorf("got %x, %v", got, ok)
	}
	if _, ok := FromSCT(make([]byte, 119)); ok {
		t.Error("took a version 1 SCT for a staple")
	}
}

func FuzzParse(f *testing.F) {
	der, err := NewCertificate([][]byte{core(f)})
	if err != nil {
		f.Fatal(err)
	}
	f.Add(der)
	f.Add(append(core(f), "\x01\x00\x02ab\x07\x00\x01z"...))
	f.Fuzz(func(t *testing.T, b []byte) {
		if staples, _ := FromCertificate(b); len(staples) > MaxStaples || staples != nil && !IsCarrier(b) {
			t.Errorf("%d staples", len(staples))
		}
		if staple, err := Parse(b); err == nil {
			if again, err := staple.Marshal(); err != nil || !bytes.HasPrefix(b, again) {
				t.Errorf("written back as %x, %v", again, err)
			}
		}
	})
}
