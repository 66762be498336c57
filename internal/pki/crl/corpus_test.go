package crl

import (
	"bytes"
	"compress/gzip"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"encoding/pem"
	"errors"
	"io"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

// errUnparsable stands for a leaf that crypto/x509 refuses, and that so never reaches this package.
var errUnparsable = errors.New("crypto/x509 cannot parse the leaf")

// pkitsOutcomes gives each case that is neither good and covered nor revoked and found so.
func pkitsOutcomes() map[string]error {
	outcomes := make(map[string]error)
	for _, group := range []struct {
		err error
		ids []string
	}{
		// Good, but not covered.
		{ErrSignature, []string{"4.4.19"}}, // a separate key signs the list
		{ErrIndirect, []string{"4.14.24", "4.14.25", "4.14.28", "4.14.29", "4.14.30", "4.14.33"}},
		{errRevoked, []string{"4.15.5"}}, // a hold, later lifted
		// Revoked by a list that another key signed.
		{ErrSignature, []string{"4.4.20"}},
		{ErrIndirect, []string{"4.14.31", "4.14.32"}},
		// No usable list.
		{ErrNoList, []string{"4.4.1", "4.4.5", "4.4.6"}},
		{ErrSignature, []string{"4.4.4", "4.4.21"}},
		{ErrCriticalExtension, []string{"4.4.8", "4.4.9", "4.4.10"}},
		{ErrStale, []string{"4.4.11", "4.4.12", "4.15.10"}},
		{ErrKeyUsage, []string{"4.7.4", "4.7.5"}},
		{ErrScope, []string{"4.14.3", "4.14.8", "4.14.9", "4.14.11", "4.14.12", "4.14.14"}},
		{ErrReasons, []string{"4.14.17"}},
		{ErrIndirect, []string{"4.14.26", "4.14.27", "4.14.35"}},
		{ErrDelta, []string{"4.15.1"}},
	} {
		for _, id := range group.ids {
			outcomes[id] = group.err
		}
	}
	return outcomes
}

func TestPKITS(t *testing.T) {
	var cases []struct {
		ID, Cert, Expect string
		Others           []string `json:"other_certs"`
		CRLs             []string
	}
	if err := json.Unmarshal(testenv.CorpusFile(t, "nist-pkits", "cases.json"), &cases); err != nil {
		t.Fatal(err)
	}
	outcomes := pkitsOutcomes()
	var mustReject int
	var covered, unparsable []string
	for _, c := range cases {
		chain, err := pkitsChain(t, c.Cert, c.Others)
		if err != nil {
			unparsable = append(unparsable, c.ID)
		}
		var lists []*List
		for _, file := range c.CRLs {
			der := testenv.CorpusFile(t, "nist-pkits", "crls", file)
			lists = append(lists, read(t, der))
			agree(t, lists[len(lists)-1], must(x509.ParseRevocationList(der)))
		}
		want := outcomes[c.ID]
		if c.Expect != "good" {
			mustReject++
			if want == nil {
				want = errRevoked
			}
		}
		got := outcome(t, Check(chain, lists, time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)))
		if !errors.Is(got, want) {
			t.Errorf("%s (%s): got %v, want %v", c.ID, c.Expect, got, want)
		}
		if got == nil {
			covered = append(covered, c.ID)
		}
	}
	if !slices.Equal(covered, []string{
		"4.1.1", "4.4.7", "4.4.13", "4.4.14", "4.4.16", "4.4.17", "4.14.1", "4.14.4", "4.14.5", "4.14.7", "4.14.10",
		"4.14.13", "4.14.18", "4.14.19", "4.14.22", "4.15.2", "4.15.7", "4.15.8",
	}) || mustReject != 43 || len(cases) != 69 {
		t.Errorf("of %d cases, %d must be rejected; covered: %q", len(cases), mustReject, covered)
	}
	if !slices.Equal(unparsable, []string{"4.4.15", "4.14.4", "4.14.5", "4.14.6", "4.14.29"}) {
		t.Errorf("crypto/x509 cannot parse the leaves of %q", unparsable)
	}
}

// pkitsChain builds the chain by signatures, even with errUnparsable.
func pkitsChain(t *testing.T, leafFile string, others []string) ([]*x509.Certificate, error) {
	t.Helper()
	var pool []*x509.Certificate
	for _, file := range append(others, "TrustAnchorRootCertificate.crt") {
		pool = append(pool, must(x509.ParseCertificate(testenv.CorpusFile(t, "nist-pkits", "certs", file))))
	}
	der := testenv.CorpusFile(t, "nist-pkits", "certs", leafFile)
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		cert, err = parseLeniently(t, der), errUnparsable
	}
	chain := []*x509.Certificate{cert}
	for cert != pool[len(pool)-1] {
		i := slices.IndexFunc(pool, func(issuer *x509.Certificate) bool {
			return issuer.CheckSignature(cert.SignatureAlgorithm, cert.RawTBSCertificate, cert.Signature) == nil
		})
		if i < 0 {
			t.Fatalf("%s: no issuer for %s", leafFile, cert.Subject)
		}
		cert = pool[i]
		chain = append(chain, cert)
	}
	return chain, err
}

// parseLeniently fills in enough of a leaf to test negative serial numbers and relative names too.
func parseLeniently(t *testing.T, der []byte) *x509.Certificate {
	t.Helper()
	var c struct {
		TBS struct {
			Raw               asn1.RawContent
			Version           int `asn1:"explicit,tag:0"`
			Serial            *big.Int
			Algorithm, Issuer asn1.RawValue
			Validity          struct{ NotBefore, NotAfter time.Time }
			Subject, Key      asn1.RawValue
			Extensions        []pkix.Extension `asn1:"explicit,tag:3"`
		}
		Algorithm asn1.RawValue
		Signature asn1.BitString
	}
	if _, err := asn1.Unmarshal(der, &c); err != nil {
		t.Fatal(err)
	}
	return &x509.Certificate{
		RawTBSCertificate: c.TBS.Raw, SerialNumber: c.TBS.Serial, RawIssuer: c.TBS.Issuer.FullBytes,
		NotAfter: c.TBS.Validity.NotAfter, Extensions: c.TBS.Extensions,
		SignatureAlgorithm: x509.SHA256WithRSA, Signature: c.Signature.Bytes,
	}
}

func TestGoogleList(t *testing.T) {
	l := read(t, testenv.CorpusFile(t, "ct-go", "giag2.crl.pem"))
	block, _ := pem.Decode(testenv.CorpusFile(t, "ct-go", "giag2.issuer.pem"))
	v, err := l.Verify(must(x509.ParseCertificate(block.Bytes)))
	if err != nil {
		t.Fatal(err)
	}
	if err := l.CheckTime(time.Date(2017, 7, 1, 0, 0, 0, 0, time.UTC)); err != nil || len(v.Revoked()) != 4 {
		t.Errorf("%d revoked, %v", len(v.Revoked()), err)
	}
}

func TestListWithHolds(t *testing.T) {
	der := must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(testenv.CorpusFile(t, "asn1crypto", "eid2011.crl.gz"))))))
	l := read(t, der)
	agree(t, l, must(x509.ParseRevocationList(der)))
	if l.Entries != 15752 || len(l.revoked) != 15752 {
		t.Errorf("%d entries, %d revoked", l.Entries, len(l.revoked))
	}
}

func TestListWithoutNextUpdate(t *testing.T) {
	l := read(t, testenv.CorpusFile(t, "caddy-revocation-validator", "crl1.crl"))
	fromPEM := read(t, testenv.CorpusFile(t, "caddy-revocation-validator", "crl1.pem"))
	if l.Hash != fromPEM.Hash || len(l.revoked) != 5 || !l.NextUpdate.IsZero() || l.CheckTime(l.ThisUpdate.AddDate(9, 0, 0)) != nil {
		t.Errorf("%+v and %+v", l, fromPEM)
	}
}
