package crlwatch_test

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestLaterKeyRevokes(t *testing.T) {
	for name, c := range map[string]struct {
		parent func(*scene) *crltest.Cert
		unseen proof.Status // of a listed certificate that is submitted afterwards
	}{
		"certified by the same parent": {func(s *scene) *crltest.Cert { return s.root }, proof.Unknown},
		"certified by the old key":     {func(s *scene) *crltest.Cert { return s.ca }, proof.Revoked},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, crlwatch.Policy{})
			sub := s.ca.Issue("sub", crltest.IsCA)
			listed, precert, below := s.ca.Issue("a.test"), s.ca.Issue("b.test", crltest.IsPrecert), sub.Issue("c.test")
			good, unseen := s.ca.Issue("d.test"), s.ca.Issue("e.test")
			s.log.Admit(listed, precert, below, good)
			s.after(time.Hour)

			renewed := c.parent(s).Issue("ca", crltest.IsCA)
			list := renewed.CRL(listed, precert, sub, unseen)
			_, err := s.log.Push(list)
			crltest.Refused(t, err, refusal.BadCRL, "has a new key")
			if got := s.push(list, renewed); got.Revoked != 3 {
				t.Errorf("got %+v", got)
			}
			s.log.Expect(proof.Revoked, listed, precert, below)
			s.log.Expect(proof.Current, good)

			s.log.Restart()
			crltest.Refused(t, s.log.Submit(unseen), refusal.Revoked, "revoked")
			s.log.Expect(c.unseen, unseen)
			s.push(s.root.CRL())
			if got := s.coverage(good); !got.Covered {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestLaterKeyAtTheSameURL(t *testing.T) {
	s := newScene(t, fetching())
	s.Publish("ca.crl", s.ca.CRL())
	listed, good := s.ca.Issue("a.test", s.At("ca.crl")), s.ca.Issue("b.test", s.At("ca.crl"))
	s.log.Admit(listed, good)

	s.after(48 * time.Hour)
	renewed := s.root.Issue("ca", crltest.IsCA, s.At("root.crl"))
	s.Publish("root.crl", s.root.CRL())
	s.Publish("ca.crl", renewed.CRL(listed))
	s.log.Admit(renewed.Issue("c.test"))
	s.after(interval)
	s.log.Expect(proof.Revoked, listed)
	if got := s.coverage(good); !got.Covered || s.health().FailingURLs != 0 {
		t.Errorf("got %+v and %+v", got, s.health())
	}
}

func TestNewRootCountsOnceTheOldHasCertifiedIt(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	renewed := s.Root("root")
	s.log = s.Log(node.Config{}, s.root.Chain[0], renewed.Chain[0])
	listed, unseen := s.root.Issue("a.test"), s.root.Issue("b.test")
	s.log.Admit(listed)

	list := renewed.CRL(listed, unseen)
	s.push(list)
	s.log.Expect(proof.Current, listed)

	shortLived := func(c *x509.Certificate, _ *crypto.Signer) { c.NotAfter = s.Now().AddDate(1, 0, 0) }
	s.push(list, s.root.Issue("root", crltest.IsCA, crltest.KeyOf(renewed), shortLived))
	s.log.Expect(proof.Revoked, listed)
	s.log.Restart()
	crltest.Refused(t, s.log.Submit(unseen), refusal.Revoked, "revoked")
}

func TestNamesakesRevokeNothing(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	otherRoot, rootNamesake, caNamesake := s.Root("other"), s.Root("root"), s.Root("ca")
	s.log = s.Log(node.Config{}, s.root.Chain[0], otherRoot.Chain[0], rootNamesake.Chain[0], caNamesake.Chain[0])
	retired := s.root.Issue("ca", crltest.IsCA, func(c *x509.Certificate, _ *crypto.Signer) { c.NotBefore = c.NotBefore.AddDate(-1, 0, 0) })
	victim, unseen := s.ca.Issue("a.test"), s.ca.Issue("b.test")
	s.log.Admit(victim)

	disowned := s.root.Issue("ca", crltest.IsCA)
	s.push(s.root.CRL(disowned))
	stranger := otherRoot.Issue("ca", crltest.IsCA)
	for _, signer := range []*crltest.Cert{caNamesake, stranger, rootNamesake.Issue("ca", crltest.IsCA), retired, disowned} {
		s.push(signer.CRL(victim, unseen), signer)
	}
	endEntity := s.root.Issue("ca", func(c *x509.Certificate, _ *crypto.Signer) {
		c.KeyUsage, c.SubjectKeyId = x509.KeyUsageCRLSign, []byte{1}
	})
	_, err := s.log.Push(endEntity.CRL(victim), endEntity)
	crltest.Refused(t, err, refusal.BadCRL, "not signed with the issuer's key")

	// Another root makes itself the parent of both keys.
	cross := otherRoot.Issue("ca", crltest.IsCA, crltest.KeyOf(s.ca))
	for _, c := range []*crltest.Cert{victim, unseen} {
		crltest.Refused(t, s.log.Submit(c.Via(cross)), refusal.Revoked, "revoked")
	}
	s.log.Admit(unseen)
	s.after(time.Second)
	s.log.Expect(proof.Current, victim, unseen)
	if got := s.coverage(victim); got.Covered {
		t.Errorf("a namesake's list covers: %+v", got)
	}
}

func TestListOfEachKeyCoversOnlyThatKey(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	cert := s.ca.Issue("a.test")
	s.log.Admit(cert)
	s.push(s.root.CRL())

	renewed := s.root.Issue("ca", crltest.IsCA)
	s.push(renewed.CRLWith(func(l *x509.RevocationList) { // as AD CS marks them
		l.ExtraExtensions = []pkix.Extension{{Id: []int{1, 3, 6, 1, 4, 1, 311, 21, 1}, Value: []byte{2, 3, 1, 0, 1}}}
	}), renewed)
	s.expectGap(cert, "a list for each key")
}

func TestParentsLaterKeyDisownsASuccessor(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	victim := s.ca.Issue("a.test")
	s.log.Admit(victim)

	stolen, renewedRoot := s.root.Issue("ca", crltest.IsCA), s.root.Issue("root", crltest.IsCA)
	s.push(renewedRoot.CRL(stolen), renewedRoot)
	s.push(stolen.CRL(victim), stolen)
	s.log.Expect(proof.Current, victim)
}

func TestListOfAnUnlinkedKeyIsReported(t *testing.T) {
	const metric, advice = `unapplied_lists{reason="other_key"}`, "if the CA has a new key"
	s := newScene(t, crlwatch.Policy{})
	renewed := s.Root("root")
	s.log = s.Log(node.Config{}, s.root.Chain[0], renewed.Chain[0])
	warnings := s.recordWarnings()
	listed, good := s.root.Issue("a.test"), s.root.Issue("b.test")
	s.log.Admit(listed, good)
	s.push(bundle(s.root.CRL(), renewed.CRL(renewed.Issue("c.test"))))
	s.expectMetric(metric, "0")

	list := renewed.CRL(listed)
	s.push(list)
	s.log.Expect(proof.Current, listed)
	s.expectMetric(metric, "1")
	if got := warnings(); !strings.Contains(got, advice) {
		t.Errorf("the log says %q", got)
	}
	// The signer may be a stranger, who must have no say over coverage.
	if got := s.coverage(listed); !got.Covered || len(got.Unapplied) != 1 || !strings.Contains(got.Unapplied[0].Why, advice) {
		t.Errorf("got %+v", got)
	}
	if got := s.coverage(good); !got.Covered || len(got.Unapplied) != 0 {
		t.Errorf("got %+v", got)
	}
	s.log.Restart()
	s.after(time.Second)
	s.expectMetric(metric, "1")

	s.push(list, s.root.Issue("root", crltest.IsCA, crltest.KeyOf(renewed)))
	s.log.Expect(proof.Revoked, listed)
	s.expectMetric(metric, "0")
}
