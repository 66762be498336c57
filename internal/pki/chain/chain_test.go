package chain

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

type party struct {
	*x509.Certificate
	key crypto.Signer
}

func TestBuild(t *testing.T) {
	now := time.Now()
	issue := func(name string, key crypto.Signer, by *party, isCA bool, life time.Duration) *party {
		if key == nil {
			key = testca.NewKey()
		}
		template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: now.Add(life), BasicConstraintsValid: true, IsCA: isCA}
		if by == nil {
			by = &party{Certificate: template, key: key}
		}
		der := must(x509.CreateCertificate(rand.Reader, template, by.Certificate, key.Public(), by.key))
		return &party{Certificate: must(x509.ParseCertificate(der)), key: key}
	}
	root := issue("root", nil, nil, true, time.Hour)
	foreign := issue("foreign", nil, nil, true, time.Hour)
	pinned := issue("pinned", nil, nil, false, time.Hour)
	upper := issue("upper", nil, root, true, time.Hour)
	lower := issue("lower", nil, upper, true, time.Hour)
	crossed := issue("lower", lower.key, foreign, true, time.Hour)
	lapsed := issue("lower", lower.key, root, true, -time.Hour)
	leaf := issue("leaf", nil, lower, false, time.Hour)
	forged := issue("leaf", nil, issue("lower", nil, nil, true, time.Hour), false, time.Hour)
	good := []*party{leaf, lower, upper, root}

	roots := NewRoots([]*x509.Certificate{root.Certificate, root.Certificate, pinned.Certificate})
	for _, tc := range []struct {
		name     string
		in, want []*party
		code     refusal.Code
	}{
		{"in order", good[:3], good, ""},
		{"again, from the cache", good[:3], good, ""},
		{"a forged leaf on a cached path", []*party{forged, lower, upper}, nil, refusal.BadChain},
		{"shuffled, with the root and a dead end", []*party{leaf, root, crossed, upper, foreign, lower}, good, ""},
		{"around an expired issuer", []*party{leaf, lapsed, lower, upper}, good, ""},
		{"through an expired issuer", []*party{leaf, lapsed}, nil, refusal.Expired},
		{"a self-signed root", []*party{pinned}, []*party{pinned}, ""},
		{"a missing intermediate", []*party{leaf, lower}, nil, refusal.UnknownRoot},
		{"another root", []*party{leaf, crossed, foreign}, nil, refusal.UnknownRoot},
		{"issued by a leaf", []*party{issue("x", nil, leaf, false, time.Hour), leaf, lower, upper}, nil, refusal.BadChain},
		{"too long", slices.Repeat([]*party{leaf}, MaxLength+1), nil, refusal.TooLarge},
		{"empty", nil, nil, refusal.Malformed},
	} {
		var ders [][]byte
		for _, p := range tc.in {
			ders = append(ders, p.Raw)
		}
		got, err := roots.Build(ders, now)
		if err == nil {
			err = got.CheckUnexpired(now)
		}
		if refusal.CodeOf(err) != tc.code || tc.code == "" && !slices.EqualFunc(got, tc.want, func(c *x509.Certificate, p *party) bool { return c.Equal(p.Certificate) }) {
			t.Errorf("%s: got %d certificates, %v; want %d, %q", tc.name, len(got), err, len(tc.want), tc.code)
		}
	}
}
