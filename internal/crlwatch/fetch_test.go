package crlwatch_test

import (
	"crypto/x509"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestRevocationArrivesWithinOnePoll(t *testing.T) {
	s := newScene(t, fetching())
	cert, precert := s.ca.Issue("a.test", s.At("ca.crl")), s.ca.Issue("b.test", s.At("ca.crl"), crltest.IsPrecert)
	good := s.ca.Issue("good.test", s.At("ca.crl"))
	s.Publish("ca.crl", s.ca.CRL())
	s.log.Admit(cert, precert, good)

	s.after(interval)
	s.expectMetric(`fetches_total{result="fetched"}`, "2")
	s.expectMetric(`fetches_total{result="not_modified"}`, "2")

	s.Publish("ca.crl", s.ca.CRL(cert, precert))
	s.after(interval - time.Second)
	s.log.Expect(proof.Current, cert, precert)
	s.after(time.Second)
	s.log.Expect(proof.Revoked, cert, precert)
	s.log.Expect(proof.Current, good)
	s.expectMetric("revocations_total", "2")
}

func TestPollingResumesAfterRestart(t *testing.T) {
	s := newScene(t, fetching())
	cert := s.ca.Issue("a.test", s.At("ca.crl"))
	s.log.Admit(cert)
	s.Publish("ca.crl", s.ca.CRL(cert))
	s.log.Restart()
	tlstest.Eventually(t, "it is revoked", func() bool { return s.log.Status(cert) == proof.Revoked })
}

func TestRevokedIntermediateTakesItsCertificates(t *testing.T) {
	s := newScene(t, fetching())
	sub := s.ca.Issue("sub", crltest.IsCA)
	listed := []*crltest.Cert{s.ca.Issue("a.test"), s.ca.Issue("b.test", crltest.IsPrecert), sub.Issue("c.test")}
	other := s.root.Issue("other", crltest.IsCA, s.At("root.crl")).Issue("d.test")
	s.log.Admit(append(listed, other)...)

	s.Publish("root.crl", s.root.CRL(s.ca))
	s.after(interval)
	s.log.Expect(proof.Revoked, listed...)
	s.log.Expect(proof.Current, other)
}

func TestListedCertificateIsRefusedAndRecorded(t *testing.T) {
	s := newScene(t, fetching())
	cert, precert := s.ca.Issue("a.test", s.At("ca.crl")), s.ca.Issue("b.test", s.At("ca.crl"), crltest.IsPrecert)
	s.Publish("ca.crl", s.ca.CRL(cert, precert))
	for _, c := range []*crltest.Cert{cert, precert} {
		crltest.Refused(t, s.log.Submit(c), refusal.Revoked, `CRL of "CN=ca"`)
		s.log.Expect(proof.Revoked, c)
	}
	if size := s.log.Node().Log.Stats().Size; size != 2 {
		t.Errorf("%d entries, so one was current for a moment", size)
	}
}

func TestDeltaIsFollowed(t *testing.T) {
	s := newScene(t, crlwatch.Policy{Interval: interval, AllowPrivate: true, Require: true})
	listed, good := s.ca.Issue("a.test", s.At("ca.crl")), s.ca.Issue("b.test", s.At("ca.crl"))
	points := crltest.PointName(s.URL("delta.crl"))
	s.Publish("ca.crl", s.ca.CRLWith(crltest.WithExtension(46, false, append([]byte{0x30, byte(len(points))}, points...))))
	s.Publish("delta.crl", s.ca.CRLWith(crltest.WithExtension(27, true, []byte{2, 1, 1}), listed))
	crltest.Refused(t, s.log.Submit(listed), refusal.Revoked, "revoked")
	s.log.Admit(good)
	if got := s.coverage(good); len(got.CRLs) != 3 {
		t.Errorf("want the base, the delta and the root's list, got %+v", got)
	}
}

func TestSubmissionsShareOneFetch(t *testing.T) {
	s := newScene(t, fetching())
	var certs []*crltest.Cert
	for i := range 16 {
		certs = append(certs, s.ca.Issue(fmt.Sprint(i, ".test"), s.At("ca.crl")))
	}
	list, arrived := s.ca.CRL(certs...), new(sync.WaitGroup)
	arrived.Add(len(certs))
	s.Handle("ca.crl", func(w http.ResponseWriter, _ *http.Request) {
		arrived.Wait()
		_, _ = w.Write(list)
	})
	count := func(http.ResponseWriter, *http.Request) bool {
		arrived.Done()
		return false
	}
	s.log.Intercept.Store(&count)
	var submitters sync.WaitGroup
	for _, c := range certs {
		submitters.Go(func() {
			if err := s.log.Submit(c); refusal.CodeOf(err) != refusal.Revoked {
				t.Errorf("got %v", err)
			}
		})
	}
	submitters.Wait()
	if n := s.Requests("ca.crl"); n != 1 {
		t.Errorf("%d fetches", n)
	}
}

// stall serves a list once the returned function is called.
func (s *scene) stall(file string, list []byte) (release func()) {
	released := make(chan struct{})
	s.Handle(file, func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-released:
			_, _ = w.Write(list)
		case <-r.Context().Done():
		}
	})
	return func() { close(released) }
}

func TestSlowHostDoesNotHoldSubmissions(t *testing.T) {
	s := newScene(t, fetching())
	s.watcher().SetWait(20 * time.Millisecond)
	cert := s.ca.Issue("a.test", s.At("ca.crl"))
	release := s.stall("ca.crl", s.ca.CRL(cert))
	s.log.Admit(cert, s.ca.Issue("b.test", s.At("ca.crl")))
	s.log.Expect(proof.Current, cert)
	release()
	s.after(0)
	s.log.Expect(proof.Revoked, cert)
}

func TestRequireCRL(t *testing.T) {
	s := newScene(t, crlwatch.Policy{Interval: interval, AllowPrivate: true, Require: true})
	crltest.Refused(t, s.log.Submit(s.ca.Issue("a.test")), refusal.NoCRL, "no HTTP distribution point")
	crltest.Refused(t, s.log.Submit(s.ca.Issue("a.test", s.At("missing.crl"))), refusal.NoCRL, "status 404")
	crltest.Refused(t, s.log.Submit(s.root), refusal.NoCRL, "itself a root")

	s.watcher().SetWait(20 * time.Millisecond)
	cert := s.ca.Issue("a.test", s.At("ca.crl"))
	release := s.stall("ca.crl", s.ca.CRL())
	crltest.Refused(t, s.log.Submit(cert), refusal.Unavailable, "still fetching")
	release()
	s.watcher().SetWait(time.Minute) // the next fetches must be waited for, on a busy machine too
	s.after(0)
	s.log.Admit(cert)
	crltest.Refused(t, s.log.Submit(s.root.Issue("bare", crltest.IsCA, s.At("missing.crl")).Issue("b.test", s.At("ca.crl"))), refusal.NoCRL, "another issuer")

	s.after(25 * time.Hour)
	crltest.Refused(t, s.log.Submit(s.ca.Issue("b.test", s.At("ca.crl"))), refusal.NoCRL, "stale")
	s.log.Admit(cert) // what is logged can still be stapled
}

func TestOneShardDoesNotCoverAnother(t *testing.T) {
	s := newScene(t, fetching())
	one, two, three := s.ca.Issue("1.test", s.At("1.crl")), s.ca.Issue("2.test", s.At("2.crl")), s.ca.Issue("3.test", s.At("3.crl"))
	s.Publish("1.crl", s.ca.CRL()) // with no word of its scope
	s.Publish("3.crl", s.ca.CRLWith(crltest.Shard(s.URL("1.crl"))))
	s.log.Admit(one, two, three)
	if a, b, c := s.coverage(one), s.coverage(two), s.coverage(three); !a.Covered || b.Gap != api.GapNotFetched || c.Gap != api.GapUnusable {
		t.Errorf("got %+v, %+v and %+v", a, b, c)
	}

	// Shards are numbered apart, so a lower number at another URL is no replay.
	s.Publish("2.crl", s.ca.CRLWith(func(l *x509.RevocationList) { l.Number.SetInt64(0) }, two))
	s.after(time.Minute)
	s.log.Expect(proof.Revoked, two)
}

func TestBadAnswersChangeNothing(t *testing.T) {
	s := newScene(t, fetching())
	cert := s.ca.Issue("a.test", s.At("ca.crl"))
	older, current := s.ca.CRL(cert), s.ca.CRL()
	s.Publish("ca.crl", current)
	s.log.Admit(cert)
	held := s.coverage(cert).CRLs[0].SHA256
	forged, whole := s.Root("ca").CRL(cert), s.ca.CRL(cert)
	for name, body := range map[string][]byte{"replayed": older, "forged": forged, "cut short": whole[:len(whole)-1], "a web page": []byte("<html>Sign in</html>")} {
		s.Publish("ca.crl", body)
		// Had the first fetch kept the entity tag, the second would pass for a good one.
		for range 2 {
			s.after(interval)
			if s.health().FailingURLs != 1 || s.coverage(cert).CRLs[0].SHA256 != held || s.log.Status(cert) != proof.Current {
				t.Fatalf("a list that is %s: %+v", name, s.health())
			}
		}
	}
	s.Publish("ca.crl", whole)
	s.after(interval)
	s.log.Expect(proof.Revoked, cert)
}

func TestCoverageIsReported(t *testing.T) {
	s := newScene(t, fetching())
	covered, bare := s.ca.Issue("a.test", s.At("ca.crl")), s.ca.Issue("b.test")
	s.Publish("ca.crl", s.ca.CRL())
	s.log.Admit(covered, bare, s.ca.Issue("c.test", s.At("ca.crl")), s.ca.Issue("d.test", s.At("missing.crl")))
	s.after(interval)

	got := s.coverage(covered)
	if len(got.CRLs) != 2 || got.CRLs[0].URL != s.URL("ca.crl") || got.CRLs[0].Number != "1" || !got.CRLs[0].Checked.Equal(s.Now()) ||
		got.CRLs[1].Position != 1 || got.CRLs[1].Issuer != "CN=root" {
		t.Errorf("got %+v", got)
	}
	if got := s.coverage(bare); got.Covered || got.Gap != api.GapNoURL {
		t.Errorf("got %+v", got)
	}
	_, err := s.log.API.Coverage(t.Context(), proof.CertID{1})
	crltest.Refused(t, err, refusal.NotFound, "not logged")
	s.expectMetric(`certificates{coverage="covered"}`, "2")
	s.expectMetric(`certificates{coverage="no_url"}`, "1")
	s.expectMetric(`certificates{coverage="not_fetched"}`, "1")
	s.expectMetric(`urls{state="failing"}`, "1")

	s.after(24 * time.Hour)
	s.expectMetric(`certificates{coverage="stale"}`, "2")
	s.log.Expect(proof.Current, covered)
}

func TestListIsFetchedAgainAtItsNextUpdate(t *testing.T) {
	s := newScene(t, fetching())
	cert := s.ca.Issue("a.test", s.At("ca.crl"))
	s.Publish("ca.crl", s.ca.CRLWith(func(l *x509.RevocationList) { l.NextUpdate = s.Now().Add(time.Minute) }))
	s.log.Admit(cert)
	s.Publish("ca.crl", s.ca.CRL(cert))
	s.after(time.Minute)
	s.log.Expect(proof.Revoked, cert)
}

func TestNothingIsFetchedWithoutLeave(t *testing.T) {
	for why, policy := range map[string]crlwatch.Policy{"does not fetch": {AllowPrivate: true}, "not public": {Interval: interval}} {
		s := newScene(t, policy)
		cert := s.ca.Issue("a.test", s.At("ca.crl"))
		s.Publish("ca.crl", s.ca.CRL(cert))
		s.log.Admit(cert)
		s.after(interval)
		if got := s.coverage(cert); s.Requests("ca.crl")+s.Requests("root.crl") != 0 || !strings.Contains(got.Why, why) {
			t.Errorf("want no request and %q, got %+v", why, got)
		}
	}
}

func TestURLsAreBoundedAndLetGo(t *testing.T) {
	s := newScene(t, fetching())
	s.watcher().SetIssuerLimits(2, 10, 10)
	certs := []*crltest.Cert{s.ca.Issue("1.test", s.At("1.crl")), s.ca.Issue("2.test", s.At("2.crl")), s.ca.Issue("3.test", s.At("3.crl"))}
	s.Publish("1.crl", s.ca.CRL())
	s.log.Admit(certs...)
	if got := s.coverage(certs[2]); s.Requests("3.crl") != 0 || !strings.Contains(got.Why, "the limit is 2 URLs") {
		t.Errorf("got %+v", got)
	}

	s.after(91 * 24 * time.Hour)
	check(t, s.watcher().Prune(t.Context()))
	if got := s.health(); got.URLs != 0 || got.Lists != 0 {
		t.Errorf("with no current certificate: %+v", got)
	}
}

func BenchmarkAdmit(b *testing.B) {
	s := newScene(b, fetching())
	s.Publish("ca.crl", s.ca.CRLWith(padded(100_000)))
	for name, c := range map[string]*crltest.Cert{"no URL": s.Root("plain").Issue("ca", crltest.IsCA).Issue("a.test"), "known lists": s.ca.Issue("a.test", s.At("ca.crl"))} {
		w := s.watcher()
		w.AwaitLists(b.Context(), c.Chain)
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				before := w.Check(b.Context(), c.Chain)
				w.AwaitLists(b.Context(), c.Chain)
				after := w.Recheck(b.Context(), c.Chain)
				if before != nil || w.RequiredGap(c.Chain) != nil || after != nil {
					b.Fatal("refused")
				}
			}
		})
	}
}
