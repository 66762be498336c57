package cosigner_test

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestARevocationNeedsAuthority(t *testing.T) {
	s := newScene(t)
	m, victim, other := s.member(), s.logged("victim.test"), s.logged("other.test")
	byOther := must(proof.SignRevocation(other.Key, victim.ID(), proof.KeyCompromise))
	for _, try := range []struct {
		chain [][]byte
		code  refusal.Code
	}{{victim.Chain.Raw(), refusal.BadSignature}, {nil, refusal.BadSignature}} {
		_, err := m.Veto(t.Context(), try.chain, byOther)
		crltest.Refused(t, err, try.code, "")
	}
	if _, err := m.Veto(t.Context(), other.Chain.Raw(), byOther); err == nil {
		t.Error("another certificate's chain was taken")
	}
	_, err := m.revoke(s.Root("unknown").Issue("spam.test"), proof.Withdrawn)
	crltest.Refused(t, err, refusal.UnknownRoot, "")

	// Neither a namesake's list counts, nor that of a CA which has made itself the issuer's parent.
	namesake := s.stray.Issue("ca", crltest.IsCA)
	crossSigned := s.stray.Issue("ca", crltest.IsCA, crltest.KeyOf(s.ca))
	s.log.Admit(namesake.Issue("namesake.test"), s.ca.Issue("lure.test").Via(crossSigned))
	check(t, m.push(namesake.CRL(victim)))
	check(t, m.push(s.stray.CRL(crossSigned)))
	crltest.Refused(t, m.push(s.Root("ca").CRL(victim)), refusal.BadCRL, "")
	m.signs(s.head(), victim, other)
}

func TestRevocationsWhileTheLogIsDown(t *testing.T) {
	s := newScene(t)
	m, known := s.member(often), s.logged("known.test")
	m.signs(s.head(), known)
	unlogged := s.ca.Issue("unlogged.test")
	tlstest.Eventually(t, "the log's roots", func() bool {
		_, err := m.revoke(s.ca.Issue("probe.test"), proof.Withdrawn)
		return err == nil
	})

	s.intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusBadGateway)
		return true
	})
	m.restart()
	must(m.revoke(unlogged, proof.Withdrawn))
	must(m.Veto(t.Context(), nil, must(proof.SignRevocation(known.Key, known.ID(), proof.Withdrawn))))

	s.deafen()
	s.log.Admit(unlogged)
	head := s.head()
	m.refuses(head, known, refusal.Revoked, "")
	m.refuses(head, unlogged, refusal.Revoked, "")
}

func TestCRLsAreFetchedAsByALog(t *testing.T) {
	s := newScene(t)
	s.deafen()
	doomed := s.root.Issue("doomed", crltest.IsCA, s.At("root.crl"))
	listed, later, good := s.logged("listed.test", s.At("ca.crl"), crltest.IsPrecert), s.logged("later.test", s.At("ca.crl")), s.logged("good.test", s.At("ca.crl"))
	below, plain := doomed.Issue("below.test"), s.stray.Issue("plain.test")
	s.log.Admit(below, plain)
	s.Publish("ca.crl", s.ca.CRL(listed))
	s.Publish("root.crl", s.root.CRL(doomed))
	s.Publish("named.crl", s.stray.CRL(plain))

	m := s.member(often, func(c *cosigner.Config, _ *cosigner.Setup) {
		c.CRLs = crlwatch.Policy{Interval: 50 * time.Millisecond, AllowPrivate: true, Named: []string{s.URL("named.crl")}}
	})
	head := s.head()
	m.refuses(head, listed, refusal.Revoked, "")
	m.refuses(head, below, refusal.Revoked, `issuer "CN=doomed" has been revoked`)
	m.refuses(head, plain, refusal.Revoked, "")
	m.signs(head, later, good)
	m.awaitAlert(alert.Veto)

	// A hold that is lifted stays a revocation.
	s.Publish("ca.crl", s.ca.CRL(later))
	tlstest.Eventually(t, "the next list", func() bool {
		s.Advance(time.Second)
		return m.ask(head, later) != nil
	})
	m.restart()
	m.refuses(head, listed, refusal.Revoked, "")
	m.signs(head, good)
}

func TestOwnRootsOverruleTheLogs(t *testing.T) {
	s := newScene(t)
	m := s.member(func(_ *cosigner.Config, setup *cosigner.Setup) { setup.Roots = s.root.Chain })
	good, stray := s.logged("good.test"), s.stray.Issue("stray.test")
	s.log.Admit(stray)
	m.signs(s.head(), good)
	m.refuses(s.head(), stray, refusal.UnknownRoot, "none of this cosigner's roots")

	// The log shelters a revoked CA under another parent.
	s.deafen()
	s.log.Admit(s.ca.Issue("shelter.test").Via(s.stray.Issue("ca", crltest.IsCA, crltest.KeyOf(s.ca))))
	check(t, m.push(s.root.CRL(s.ca)))
	m.refuses(s.head(), good, refusal.Revoked, "issuer")
}

// A stuckSink takes no alert until the test ends.
type stuckSink struct{ entered chan struct{} }

func (stuckSink) Name() string { return "stuck" }

func (s stuckSink) Send(ctx context.Context, _ alert.Alert) error {
	select {
	case s.entered <- struct{}{}:
	default:
	}
	<-ctx.Done()
	return ctx.Err()
}

func TestAWebhookThatHangsDelaysNoSignatureAndLosesNoAlert(t *testing.T) {
	s := newScene(t)
	stray := s.logged("example.com")
	stuck := stuckSink{entered: make(chan struct{}, 1)}
	m := s.member(func(c *cosigner.Config, _ *cosigner.Setup) {
		c.Veto = true
		c.Monitor.Watch = must(names.ParseSearch("example.com", true))
		c.Monitor.Sinks = []alert.Sink{stuck}
	})
	<-stuck.entered
	good := s.logged("good.test")
	m.signs(s.head(), good)
	m.refuses(s.head(), stray, refusal.Vetoed, "")

	m.cfg.Monitor.Sinks = []alert.Sink{m.tray}
	m.restart()
	m.awaitAlert(alert.Veto)
	m.awaitAlert(alert.NewCertificate)
}

func TestLimits(t *testing.T) {
	s := newScene(t)
	m := s.member()
	_, err := m.Cosign(t.Context(), s.head(), make([]proof.CertID, api.MaxBatch+1))
	crltest.Refused(t, err, refusal.TooLarge, "at most 256")
	if out := must(m.Cosign(t.Context(), s.head(), make([]proof.CertID, api.MaxBatch))); len(out.Verdicts) != api.MaxBatch {
		t.Errorf("%d verdicts", len(out.Verdicts))
	}
	crltest.Refused(t, m.push([]byte("not a list")), refusal.BadCRL, "")
}

// Anyone can ask about an unknown certificate, and signing waits while the cosigner asks the log.
func TestUnknownCertificatesShareTheirRequestsToTheLog(t *testing.T) {
	s := newScene(t)
	m, c := s.member(), s.logged("example.test")
	m.signs(s.head(), c)
	var asked atomic.Int64
	s.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == api.PathHead {
			asked.Add(1)
			time.Sleep(100 * time.Millisecond) // a distant log
		}
		return false
	})

	request := must(proof.SignRevocation(c.Key, proof.CertID{1}, proof.Withdrawn))
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			if _, err := m.Veto(t.Context(), nil, request); err == nil {
				t.Error("it was taken")
			}
		})
	}
	wg.Wait()
	if asked.Load() > 8 {
		t.Errorf("the log was asked %d times", asked.Load())
	}
}

// Clients hang up as soon as they have a quorum, which may be in the middle of a replay.
func TestRequestsThatAreCutShortHarmNothing(t *testing.T) {
	s := newScene(t)
	m := s.member(often)
	for i := range 30 {
		kept, revoked := s.logged("kept.test"), s.logged("revoked.test")
		request := must(proof.SignRevocation(revoked.Key, revoked.ID(), proof.Withdrawn))
		head := s.head()

		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*500*time.Microsecond)
		var wg sync.WaitGroup
		for range 3 {
			wg.Go(func() { _, _ = m.Cosign(ctx, head, []proof.CertID{kept.ID(), revoked.ID()}) })
			wg.Go(func() { _, _ = m.Veto(ctx, nil, request) })
		}
		wg.Wait()
		cancel()

		must(m.Veto(t.Context(), nil, request))
		m.signs(head, kept)
		m.refuses(head, revoked, refusal.Revoked, "")
	}
}
