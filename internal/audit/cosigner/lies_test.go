package cosigner_test

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

func (m *member) stolenKey() *cosign.Secret {
	return must(cosign.ParseSecret(must(fileio.ReadKey(filepath.Join(string(m.cfg.Dir), "cosigner.key"), "CTSTAPLE COSIGNER KEY"))))
}

func TestALogAndTooFewMembersCannotPassAForgery(t *testing.T) {
	s := newScene(t)
	members := []*member{s.member(), s.member(), s.member()}
	committee := s.committee(2, members...)
	committees := []*proof.Committee{committee.Committee()}
	good, revoked, unlogged := s.logged("good.test"), s.logged("revoked.test"), s.ca.Issue("unlogged.test")
	s.log.Revoke(revoked, proof.Withdrawn)
	head := s.head()
	honest := *s.collect(committee, head, good).Cosignature
	check(t, s.handshake(committees, head, good, honest))

	league := cosigntest.Of(t, s.log.Identity, 1, members[0].stolenKey())
	for c, code := range map[*crltest.Cert]refusal.Code{revoked: refusal.Revoked, unlogged: refusal.NotFound} {
		check(t, s.handshake(nil, head, c)) // the lie works on a verifier with no committee
		outcome := s.collect(committee, head, c)
		if outcome.Cosignature != nil || len(outcome.Refusals) != 3 || outcome.Refusals[0].Code != code {
			t.Fatalf("%s: %+v", c.Chain[0].Subject, outcome)
		}

		alone := league.Sign(head, c.ID(), 1)
		alone.Committee = honest.Committee
		boasting := alone
		boasting.Signers = 0b11
		for _, offered := range [][]proof.Cosignature{nil, {honest}, {alone}, {boasting}} {
			if err := s.handshake(committees, head, c, offered...); !errors.Is(err, verifier.ErrNotCosigned) {
				t.Errorf("%s with %v: %v", c.Chain[0].Subject, offered, err)
			}
		}
	}
}

func TestStatusCountsAtTheHeadAndSince(t *testing.T) {
	s := newScene(t)
	m := s.member()
	first, brief := s.logged("first.test"), s.logged("brief.test", func(c *x509.Certificate, _ *crypto.Signer) { c.NotAfter = s.Now().Add(time.Hour) })
	early := s.head()
	second := s.logged("second.test", crltest.IsPrecert)
	m.signs(s.head(), first, second, brief)
	m.signs(early, first)
	m.refuses(early, second, refusal.NotFound, "after this head")

	s.log.Revoke(first, proof.Withdrawn)
	s.Advance(2 * time.Hour)
	m.refuses(s.head(), brief, refusal.Expired, "expired")
	m.refuses(early, first, refusal.Revoked, "the log has revoked it")
}

func TestHeadsThatAreNotSignedUnder(t *testing.T) {
	s := newScene(t)
	m, c := s.member(), s.logged("example.test")
	old := s.head()
	tampered := old
	tampered.Size++
	m.refuses(tampered, c, refusal.BadHead, "did not sign")
	m.refuses(s.headOf(s.Log(node.Config{}, s.root.Chain[0]).Node()), c, refusal.BadHead, "is from log")

	s.Advance(5 * time.Hour)
	m.refuses(old, c, refusal.BadHead, "too old")
	m.signs(s.head(), c)

	behind := s.member(func(c *cosigner.Config, _ *cosigner.Setup) {
		c.Monitor.Now = func() time.Time { return s.Now().Add(-time.Hour) }
	})
	behind.refuses(s.head(), c, refusal.BadHead, "clock tolerance")

	// The log signs a head, and then will not show what is under it.
	hidden := s.logged("hidden.test")
	head := s.head()
	s.intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		http.Error(w, `{"code":"revoked","message":"in the log's words"}`, http.StatusForbidden)
		return true
	})
	m.refuses(head, c, refusal.Unavailable, "cannot check the log")
	s.log.Intercept.Store(nil)
	m.signs(head, c, hidden)
}

// A head that the log signs with its real key, over an accumulator that its entries do not give.
func TestAHeadThatIsNotItsLastEntry(t *testing.T) {
	s := newScene(t)
	m, c := s.member(), s.logged("example.test")
	before := s.head()
	s.log.Revoke(c, proof.Withdrawn)
	lie := s.head()
	lie.Accumulator = before.Accumulator
	lie.Time = lie.Time.Add(time.Second)
	body := lie.Bytes()[:proof.SignedHeadSize-len(lie.Signature)]
	lie.Signature = must(signed.Sign(must(s.log.Config.Dir.Keys()).Signing, signed.Head.Message(s.log.Identity.ID(), s.log.Identity.AccumulatorKey(), body)))

	_, err := m.CosignHead(t.Context(), lie)
	crltest.Refused(t, err, refusal.Misbehaved, "")
}

func TestALogThatIsDeafToARevocation(t *testing.T) {
	s := newScene(t)
	members := []*member{s.member(often), s.member(often), s.member(often)}
	committee := s.committee(2, members...)
	withdrawn, stolen, listed, good := s.logged("withdrawn.test"), s.logged("stolen.test"), s.logged("listed.test"), s.logged("good.test")
	sibling := s.logged("sibling.test", crltest.KeyOf(withdrawn))
	s.deafen()
	list := s.ca.CRL(listed)
	for _, m := range members[:2] {
		if must(m.revoke(withdrawn, proof.Withdrawn)).Relayed || must(m.revoke(stolen, proof.KeyCompromise)).Relayed {
			t.Error("the log is said to have heard")
		}
		check(t, m.push(list))
		m.restart()
	}

	again := s.logged("again.test", crltest.KeyOf(stolen))
	revoked := []*crltest.Cert{withdrawn, stolen, listed, again}
	s.log.Expect(proof.Current, revoked...)
	head := s.head()
	for _, c := range revoked {
		if outcome := s.collect(committee, head, c); outcome.Cosignature != nil || outcome.Revoked == nil {
			t.Errorf("%s: %+v", c.Chain[0].Subject, outcome)
		}
	}
	members[0].signs(head, good, sibling)
	members[0].awaitUnrelayed(3)

	s.log.Intercept.Store(nil)
	for _, c := range revoked {
		tlstest.Eventually(t, "the relay", func() bool { return s.log.Status(c) == proof.Revoked })
	}
	s.log.Expect(proof.Current, good, sibling)
}

func TestALogThatShowsTwoHistories(t *testing.T) {
	for name, extra := range map[string]int{"of one size": 0, "of which the second is longer": 3} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			m, c := s.member(often), s.logged("example.test")
			twin := s.twin()
			s.log.Revoke(c, proof.Withdrawn)
			m.refuses(s.head(), c, refusal.Revoked, "")

			for range 1 + extra {
				must(twin.Log.Submit(t.Context(), s.ca.Issue("other.test").Chain))
			}
			s.show(twin)
			m.refuses(s.headOf(twin), c, refusal.Misbehaved, "the log signed two")
			file := must(evidence.Parse(must(os.ReadFile(m.awaitAlert(alert.Misbehaviour).Evidence))))
			must(file.Verify(s.log.Identity))

			// Going back to the first history does not help, and nor does the loss of the monitor's state.
			s.log.Intercept.Store(nil)
			m.stop()
			check(t, os.RemoveAll(filepath.Join(string(m.cfg.Dir), "state")))
			check(t, m.start())
			m.refuses(s.head(), s.logged("new.test"), refusal.Misbehaved, "the log signed two")
			if status, body := m.get("/readyz"); status != http.StatusServiceUnavailable || !strings.Contains(body, "misbehaved") {
				t.Errorf("%d %s", status, body)
			}
		})
	}
}

func TestALogThatRollsBack(t *testing.T) {
	s := newScene(t)
	m, c, other := s.member(), s.logged("example.test"), s.logged("other.test")
	before := s.twin()
	s.log.Revoke(c, proof.Withdrawn)
	m.signs(s.head(), other)

	s.show(before)
	m.refuses(s.headOf(before), c, refusal.Misbehaved, "rolled back")
}

func TestAStrayCAIsVetoed(t *testing.T) {
	s := newScene(t)
	ownKey := s.stray.Issue("moved.example.com")
	watch := func(c *cosigner.Config, _ *cosigner.Setup) {
		c.Monitor.Watch = must(names.ParseSearch("example.com", true))
		c.Monitor.OwnIssuers = s.root.Chain
		c.Monitor.OwnKeys = append(c.Monitor.OwnKeys, sha256.Sum256(ownKey.Chain[0].RawSubjectPublicKeyInfo))
	}
	m, onlyWatching := s.member(often, watch, func(c *cosigner.Config, _ *cosigner.Setup) { c.Veto = true }), s.member(watch)

	namesake := s.stray.Issue("ca", crltest.IsCA)
	hiding := func(c *x509.Certificate, _ *crypto.Signer) { c.DNSNames = append(c.DNSNames, "deep.shop.example.com") }
	strays := []*crltest.Cert{
		s.stray.Issue("example.com"), s.stray.Issue("*.example.com"), s.stray.Issue("WWW.Example.COM", crltest.IsPrecert),
		namesake.Issue("www.example.com"), s.stray.Issue("a.test", hiding),
	}
	good := []*crltest.Cert{s.ca.Issue("www.example.com"), s.ca.Issue("example.com", crltest.IsPrecert), ownKey, s.stray.Issue("badexample.com")}
	s.log.Admit(append(strays, good...)...)

	head := s.head()
	for _, c := range append(strays, strays...) {
		m.refuses(head, c, refusal.Vetoed, "example.com, and from neither an own key nor an own issuer")
	}
	m.signs(head, good...)
	onlyWatching.signs(head, strays...)
	tlstest.Eventually(t, "one alert for each", func() bool { return len(m.tray.find(alert.Veto)) == len(strays) })
}

func ending(notAfter time.Time) crltest.Option {
	return func(c *x509.Certificate, _ *crypto.Signer) { c.NotAfter = notAfter }
}

// Whoever has the key of one of the owner's former CAs has a stray CA certify it.
func TestAFormerOwnCAIsNotOwnUnderAStrayParent(t *testing.T) {
	s := newScene(t)
	m := s.member(func(c *cosigner.Config, _ *cosigner.Setup) {
		c.Veto = true
		c.Monitor.Watch = must(names.ParseSearch("example.com", true))
		c.Monitor.OwnIssuers = s.root.Chain
	})
	revoked, expired := s.root.Issue("revoked", crltest.IsCA), s.root.Issue("expired", crltest.IsCA, ending(s.Now().Add(time.Hour)))
	s.log.Admit(revoked.Issue("a.test"), expired.Issue("b.test"))
	check(t, m.push(s.root.CRL(revoked)))
	s.Advance(2 * time.Hour)

	s.deafen()
	for ca, code := range map[*crltest.Cert]refusal.Code{revoked: refusal.Revoked, expired: refusal.Vetoed} {
		adopted := s.stray.Issue(ca.Chain[0].Subject.CommonName, crltest.IsCA, crltest.KeyOf(ca))
		watched, unwatched := adopted.Issue("www.example.com"), adopted.Issue("other.test")
		s.log.Admit(watched, unwatched)
		m.refuses(s.head(), watched, code, "")
		m.signs(s.head(), unwatched)
	}
}

// A CA's old certificate has expired, so no list names it, and the renewed one is revoked.
func TestAnExpiredPathSheltersNoRevokedCA(t *testing.T) {
	s := newScene(t)
	m := s.member(func(_ *cosigner.Config, setup *cosigner.Setup) { setup.Roots = s.root.Chain })
	old := s.root.Issue("renewed", crltest.IsCA, ending(s.Now().Add(time.Hour)))
	outliving := old.Issue("outliving.test")
	s.log.Admit(outliving)
	s.Advance(2 * time.Hour)
	m.signs(s.head(), outliving) // its clients may know a path that the log does not

	renewed := s.root.Issue("renewed", crltest.IsCA, crltest.KeyOf(old))
	c := renewed.Issue("example.test")
	s.log.Admit(c)
	s.deafen()
	check(t, m.push(s.root.CRL(renewed)))
	m.refuses(s.head(), c, refusal.Revoked, "issuer")
}

// RFC 5280, section 4.1.2.5, gives this date to a certificate that never expires.
func TestACertificateThatNeverExpires(t *testing.T) {
	s := newScene(t)
	m, good := s.member(), s.logged("good.test")
	forever := s.logged("device.test", ending(time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)))
	m.signs(s.head(), good, forever)
	m.restart()
	m.signs(s.head(), good, forever)
}

func TestALogThatOnlySaysThatItHasRevoked(t *testing.T) {
	s := newScene(t)
	m, c := s.member(often), s.logged("example.test")
	answers := map[string][]byte{"nothing": []byte("{}"), "a good head": must(json.Marshal(api.Proofs{Head: s.head().Bytes()}))}
	for name, answer := range answers {
		s.intercept(func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Path == api.PathRevoke {
				w.Header().Set("Content-Type", "application/json")
				_, _ = w.Write(answer)
			}
			return r.URL.Path == api.PathRevoke
		})
		if must(m.revoke(c, proof.Withdrawn)).Relayed {
			t.Fatalf("the log answers with %s, and is said to have the revocation", name)
		}
	}

	s.log.Intercept.Store(nil)
	tlstest.Eventually(t, "the relay", func() bool { return must(m.revoke(c, proof.Withdrawn)).Relayed })
	s.log.Expect(proof.Revoked, c)
}

// In UTC these dates are in the years -1 and 10000, which an alert's JSON cannot hold.
func TestDatesAtTheEndsOfTimeSilenceNoAlert(t *testing.T) {
	s := newScene(t)
	m := s.member(often, func(c *cosigner.Config, _ *cosigner.Setup) {
		c.Veto = true
		c.Monitor.Watch = must(names.ParseSearch("example.com", true))
	})
	stray := s.stray.Issue("example.com")
	var outer struct {
		TBS       []asn1.RawValue
		Algorithm asn1.RawValue
		Signature asn1.BitString
	}
	must(asn1.Unmarshal(stray.Chain[0].Raw, &outer))
	date := func(text string) asn1.RawValue {
		return asn1.RawValue{Tag: asn1.TagGeneralizedTime, Bytes: []byte(text)}
	}
	const validity = 4 // its place in a TBSCertificate
	outer.TBS[validity] = asn1.RawValue{FullBytes: must(asn1.Marshal([]asn1.RawValue{date("00000101000000+0100"), date("99991231235959-0100")}))}
	signature := must(crypto.SignMessage(s.stray.Key, rand.Reader, must(asn1.Marshal(outer.TBS)), crypto.SHA256))
	outer.Signature = asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}
	stray.Chain[0] = must(x509.ParseCertificate(must(asn1.Marshal(outer))))

	s.log.Admit(stray)
	m.refuses(s.head(), stray, refusal.Vetoed, "")
	m.awaitAlert(alert.Veto)
	m.awaitAlert(alert.NewCertificate)
}
