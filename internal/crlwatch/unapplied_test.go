package crlwatch_test

import (
	"bytes"
	"crypto"
	"crypto/md5"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"html"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

// withMD5 signs a list of an RSA key again, as crypto/x509 will not.
func withMD5(ca *crltest.Cert, list []byte) []byte {
	const pkcs1 = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01"
	list = bytes.ReplaceAll(list, []byte(pkcs1+"\x0b"), []byte(pkcs1+"\x04"))
	parsed := crltest.Must(x509.ParseRevocationList(list))
	digest := md5.Sum(parsed.RawTBSRevocationList)
	return slices.Concat(list[:len(list)-len(parsed.Signature)], crltest.Must(ca.Key.Sign(rand.Reader, digest[:], crypto.MD5)))
}

// recordWarnings restarts the log, and returns a function that gives all that it has logged since.
func (s *scene) recordWarnings() func() string {
	file := crltest.Must(os.Create(filepath.Join(s.tb.TempDir(), "warnings")))
	s.tb.Cleanup(func() { file.Close() })
	s.log.Config.Logger = slog.New(slog.NewTextHandler(file, nil))
	s.log.Restart()
	return func() string { return string(crltest.Must(os.ReadFile(file.Name()))) }
}

// expectUnapplied checks each place in which the log must say that a list of cert's CA is not applied.
func (s *scene) expectUnapplied(cert *crltest.Cert, warnings, reason, why string) {
	s.tb.Helper()
	s.expectGap(cert, why)
	if got := s.coverage(cert); got.Gap != api.GapNotApplied || len(got.Unapplied) != 1 || got.Unapplied[0].Reason != reason {
		s.tb.Errorf("got %+v", got)
	}
	s.expectMetric(`unapplied_lists{reason="`+reason+`"}`, "1")
	s.expectMetric(`certificates{coverage="covered"}`, "0")

	resp, err := http.Get(s.log.API.URL)
	check(s.tb, err)
	defer resp.Body.Close()
	page := html.UnescapeString(string(crltest.Must(io.ReadAll(resp.Body))))
	for place, text := range map[string]string{"page": page, "log": warnings} {
		if !strings.Contains(text, "not applied") || !strings.Contains(text, why) {
			s.tb.Errorf("the %s does not say %q: %s", place, why, text)
		}
	}
}

func TestUnappliedListIsNeverSilent(t *testing.T) {
	key := crltest.Must(rsa.GenerateKey(rand.Reader, 2048))
	tomorrow := func(l *x509.RevocationList) { l.ThisUpdate = l.NextUpdate }
	for why, c := range map[string]struct {
		list   func(ca, listed *crltest.Cert) []byte
		reason string
	}{
		"MD5": {func(ca, listed *crltest.Cert) []byte { return withMD5(ca, ca.CRL(listed)) }, api.UnappliedUnusable},
		"critical extension": {func(ca, listed *crltest.Cert) []byte {
			return ca.CRLWith(crltest.WithExtension(99, true, []byte{5, 0}), listed)
		}, api.UnappliedUnusable},
		"not yet valid": {func(ca, listed *crltest.Cert) []byte { return ca.CRLWith(tomorrow, listed) }, api.UnappliedEarly},
	} {
		t.Run(why, func(t *testing.T) {
			s := newScene(t, crlwatch.Policy{})
			warnings := s.recordWarnings()
			withKey := func(_ *x509.Certificate, k *crypto.Signer) { *k = key }
			ca := s.root.Issue("rsa", crltest.IsCA, withKey)
			cert := ca.Issue("a.test")
			s.log.Admit(cert)
			s.push(bundle(s.root.CRL(), ca.CRL()))

			// Anyone can write a list in the CA's name.
			forger := s.Root("forger").Issue("rsa", crltest.IsCA)
			_, err := s.log.Push(forger.CRLWith(crltest.WithExtension(99, true, []byte{5, 0}), cert))
			crltest.Refused(t, err, refusal.BadCRL, "not signed")
			s.expectMetric(`certificates{coverage="covered"}`, "1")

			s.Advance(time.Minute)
			list := c.list(ca, cert)
			_, err = s.log.Push(list)
			crltest.Refused(t, err, refusal.BadCRL, why)
			s.log.Restart()
			s.expectUnapplied(cert, warnings(), c.reason, why)

			// A later list makes up for it, and then it cannot be used against the CA.
			s.Advance(time.Minute)
			s.push(ca.CRL())
			_, err = s.log.Push(list)
			crltest.Refused(t, err, refusal.BadCRL, why)
			s.expectMetric(`certificates{coverage="covered"}`, "1")
			s.expectMetric(`unapplied_lists{reason="`+c.reason+`"}`, "0")
		})
	}
}

func TestFirstReleaseWaitsForItsUpgrade(t *testing.T) {
	for why, push := range map[string]func(s *scene, listed ...*crltest.Cert) (*api.CRLReceipt, error){
		"SHA-1": func(s *scene, listed ...*crltest.Cert) (*api.CRLReceipt, error) {
			return s.log.Push(s.ca.CRLWith(crltest.SHA1, listed...))
		},
		"later key": func(s *scene, listed ...*crltest.Cert) (*api.CRLReceipt, error) {
			renewed := s.ca.Issue("ca", crltest.IsCA)
			return s.log.Push(renewed.CRL(listed...), renewed)
		},
		"spells the CA's name differently": func(s *scene, listed ...*crltest.Cert) (*api.CRLReceipt, error) {
			return s.log.Push(respelled(s.ca).CRL(listed...))
		},
	} {
		t.Run(why, func(t *testing.T) {
			s := newScene(t, crlwatch.Policy{})
			warnings := s.recordWarnings()
			s.log.AsFirstRelease()
			listed, plain, good, unseen := s.ca.Issue("a.test"), s.ca.Issue("b.test"), s.ca.Issue("c.test"), s.ca.Issue("d.test")
			s.log.Admit(listed, plain, good)
			s.push(bundle(s.root.CRL(), s.ca.CRL(plain)))
			s.log.Expect(proof.Revoked, plain)

			s.Advance(time.Minute)
			_, err := push(s, listed, unseen)
			crltest.Refused(t, err, refusal.BadCRL, "ctstaple log upgrade")
			crltest.Refused(t, s.log.Submit(unseen), refusal.Revoked, "revoked")
			s.log.Restart()
			s.after(time.Second)
			s.log.Expect(proof.Current, listed)
			s.log.Expect(proof.Unknown, unseen)
			s.expectUnapplied(good, warnings(), api.UnappliedNeedsUpgrade, why)

			if !crltest.Must(s.log.Config.Dir.Upgrade()) || crltest.Must(s.log.Config.Dir.Upgrade()) {
				t.Error("only the first upgrade is a change")
			}
			s.after(time.Second)
			s.log.Expect(proof.Revoked, listed)
			s.expectMetric(`certificates{coverage="covered"}`, "1")
			s.expectMetric(`unapplied_lists{reason="needs_upgrade"}`, "0")
			s.log.Restart()
		})
	}
}

func TestFirstReleaseAppliesWhatFollowsAWithheldList(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	s.log.AsFirstRelease()
	cert := s.ca.Issue("a.test")
	s.log.Admit(cert)
	_, err := s.log.Push(s.ca.CRLWith(crltest.SHA1, cert))
	crltest.Refused(t, err, refusal.BadCRL, "SHA-1")
	s.push(s.ca.CRL(cert))
	s.log.Expect(proof.Revoked, cert)
}

func TestExpiredCertificateOfTheKeyHidesNoUnappliedList(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	cert := s.ca.Issue("a.test")
	s.log.Admit(cert)
	s.push(bundle(s.root.CRL(), s.ca.CRL()))

	// The CA was renewed with the same key, and anyone can send its old certificate.
	former := s.root.Issue("ca", crltest.IsCA, crltest.KeyOf(s.ca), func(c *x509.Certificate, _ *crypto.Signer) {
		c.NotBefore = s.Now().AddDate(-2, 0, 0)
		c.NotAfter = s.Now().AddDate(-1, 0, 0)
	})
	s.Advance(time.Minute)
	_, err := s.log.Push(s.ca.CRLWith(crltest.WithExtension(99, true, []byte{5, 0}), cert), former)
	crltest.Refused(t, err, refusal.BadCRL, "critical extension")
	s.expectGap(cert, "critical extension")
}
