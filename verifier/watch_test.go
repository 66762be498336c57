package verifier_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// openState is stateOf after the handshake.
func openState(cert tls.Certificate) tls.ConnectionState {
	cs := stateOf(cert)
	cs.HandshakeComplete = true
	return cs
}

// An ending receives the reason why a connection was ended.
type ending chan error

func watch(t *testing.T, v *verifier.Verifier, cert tls.Certificate) ending {
	ended := make(ending, 2)
	t.Cleanup(v.Watch(openState(cert), func(reason error) { ended <- reason }))
	return ended
}

func (e ending) await(t *testing.T) error {
	t.Helper()
	select {
	case reason := <-e:
		return reason
	case <-time.After(time.Minute):
		t.Fatal("the connection is still open")
		return nil
	}
}

func (e ending) wantOpen(t *testing.T) {
	t.Helper()
	select {
	case reason := <-e:
		t.Fatalf("the connection was ended: %v", reason)
	default:
	}
}

// awaitLapse returns once a connection that v had no reason to keep would have been ended.
func awaitLapse(t *testing.T, v *verifier.Verifier, log *logtest.Log) {
	t.Helper()
	unproved := openState(log.Issue(host))
	unproved.SignedCertificateTimestamps = [][]byte{x509ext.NewSCT([]byte("junk"))}
	ended := make(ending, 1)
	v.Watch(unproved, func(reason error) { ended <- reason })
	wantReason(t, ended.await(t), verifier.ErrMalformed)
	time.Sleep(300 * time.Millisecond) // the others may have been noticed a tick later
}

func wantReason(t *testing.T, err, want error) {
	t.Helper()
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); !ok || !errors.Is(err, want) {
		t.Fatalf("got %v, want a refusal with %v", err, want)
	}
}

// awaitCurrent waits until v shows cert's open connection to be current for most of a proof's life.
func awaitCurrent(t *testing.T, v *verifier.Verifier, log *logtest.Log, cert tls.Certificate) {
	t.Helper()
	tlstest.Eventually(t, "a newer proof", func() bool {
		verdict, _ := v.Check(openState(cert))
		return verdict.ValidUntil.After(log.Now().Add(validFor - time.Minute))
	})
}

// A gate stands before a log. It counts requests for proofs, and can refuse those or the feed.
type gate struct {
	down, released atomic.Bool
	proofs         atomic.Int64
}

func (g *gate) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == api.PathProofs {
			g.proofs.Add(1)
		}
		if g.released.Load() && r.URL.Path == api.PathFeed {
			http.NotFound(w, r)
			return
		}
		// A waiting request is answered after the gate has shut, too.
		answer := httptest.NewRecorder()
		if !g.down.Load() {
			next.ServeHTTP(answer, r)
		}
		if g.down.Load() {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		w.WriteHeader(answer.Code)
		_, _ = w.Write(answer.Body.Bytes())
	})
}

func gatedLog(t *testing.T, sibling *logtest.Log) (*logtest.Log, *gate) {
	g := new(gate)
	return logtest.New(t, logtest.Config{Sibling: sibling, Middleware: g.wrap}), g
}

func TestWatchEndsOnlyTheRevoked(t *testing.T) {
	for name, cfg := range map[string]verifier.Config{"follow": {FollowRevocations: true}, "poll": {PollRevocations: quickPoll}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var heard failures
			cfg.Report = heard.report
			log := logtest.New(t, logtest.Config{})
			v := newVerifier(t, log, cfg)
			good, bad := log.Staple(log.Issue(host), x509ext.X509), log.Staple(log.Issue(host), x509ext.TLS)
			healthy, first, second := watch(t, v, good), watch(t, v, bad), watch(t, v, bad)
			v.Watch(openState(bad), func(error) { t.Error("a stopped watch was ended") })()

			log.Revoke(bad)
			wantReason(t, first.await(t), verifier.ErrRevoked)
			wantReason(t, second.await(t), verifier.ErrRevoked)
			wantReason(t, watch(t, v, bad).await(t), verifier.ErrRevoked)
			healthy.wantOpen(t)
			first.wantOpen(t) // no second call
			if all := heard.all(); len(all) != 3 || !all[0].Certificate.Equal(bad.Leaf) {
				t.Errorf("reported %+v", all)
			}
		})
	}
}

func TestFeedKeepsAConnectionOpenUntilItStops(t *testing.T) {
	t.Parallel()
	log, gate := gatedLog(t, nil)
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true})
	cert := log.Staple(log.Issue(host), x509ext.X509)
	ended := watch(t, v, cert)
	// Long enough for the follower to forget the first of these revocations.
	for range 4 {
		other := log.Staple(log.Issue(host), x509ext.X509)
		log.Revoke(other)
		awaitRevoked(t, v, stateOf(other))
		log.Advance(aged)
		awaitCurrent(t, v, log, cert)
	}
	awaitLapse(t, v, log)
	ended.wantOpen(t)
	wantErr(t, v.VerifyConnection(stateOf(cert)), verifier.ErrTooOld) // a handshake gains nothing

	gate.down.Store(true)
	log.Advance(aged)
	wantReason(t, ended.await(t), verifier.ErrTooOld)
}

func TestWatchWithNothingToProlongItEndsWithTheStaple(t *testing.T) {
	t.Parallel()
	log, gate := gatedLog(t, nil)
	gate.released.Store(true)
	cert, revoked := log.Staple(log.Issue(host), x509ext.X509), log.Staple(log.Issue(host), x509ext.X509)
	noFeed := newVerifier(t, log, verifier.Config{FollowRevocations: true})
	closed := newVerifier(t, log, verifier.Config{FollowRevocations: true})
	endings := []ending{watch(t, newVerifier(t, log, verifier.Config{}), cert), watch(t, noFeed, cert), watch(t, closed, cert)}
	closed.Close()

	listed := watch(t, noFeed, revoked)
	log.Revoke(revoked)
	wantReason(t, listed.await(t), verifier.ErrRevoked)
	for _, ended := range endings {
		ended.wantOpen(t)
	}
	log.Advance(aged)
	for _, ended := range endings {
		wantReason(t, ended.await(t), verifier.ErrTooOld)
	}
}

// unreachable is a network on which no log answers.
type unreachable struct{}

func (unreachable) RoundTrip(*http.Request) (*http.Response, error) {
	return nil, errors.New("no route")
}

func TestGraceIsOnlyForAJumpOfTheClock(t *testing.T) {
	const maxAge, tick = time.Minute, 100 * time.Millisecond
	log := logtest.New(t, logtest.Config{})
	cert := log.Staple(log.Issue(host), x509ext.X509)
	stapleEnds := must(newVerifier(t, log, verifier.Config{MaxAge: maxAge}).Check(stateOf(cert))).ValidUntil

	for name, c := range map[string]struct{ jump, endsAfter time.Duration }{
		"steady":           {endsAfter: 50 * time.Second},
		"an earlier jump":  {jump: 20 * time.Second, endsAfter: 30 * time.Second},
		"jump past an end": {jump: time.Hour, endsAfter: 12 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				now := func() time.Time {
					passed := time.Since(start)
					if passed >= 10*time.Second {
						passed += c.jump
					}
					return stapleEnds.Add(passed - 50*time.Second)
				}
				v := newVerifier(t, log, verifier.Config{
					FollowRevocations: true, Fetch: true, MaxAge: maxAge, Now: now, HTTPClient: &http.Client{Transport: unreachable{}},
				})
				wantReason(t, watch(t, v, cert).await(t), verifier.ErrTooOld)
				if late := time.Since(start) - c.endsAfter; late < 0 || late > tick {
					t.Errorf("ended after %v, want %v", time.Since(start), c.endsAfter)
				}
			})
		})
	}
}

// After a gap the follower reads the feed anew, and at first gets less far than it had.
func TestWhatTheFeedHasShownSurvivesAGap(t *testing.T) {
	t.Parallel()
	var replay atomic.Pointer[[]byte]
	var replayed atomic.Int64
	log := logtest.New(t, logtest.Config{Middleware: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if part := replay.Load(); part != nil {
				replayed.Add(1)
				_, _ = w.Write(*part)
				return
			}
			next.ServeHTTP(w, r)
		})
	}})
	v := newVerifier(t, log, verifier.Config{PollRevocations: quickPoll})
	cert := log.Staple(log.Issue(host), x509ext.X509)
	remote := &api.Client{URL: log.Identity().URL()}
	early := must(remote.Feed(t.Context(), api.FeedQuery{After: log.Now().Add(-validFor)}))
	awaitCurrent(t, v, log, cert)
	log.Submit(log.Issue(host))
	for range 2 {
		log.Advance(validFor - time.Hour)
		awaitCurrent(t, v, log, cert)
	}

	replay.Store(&early)
	tlstest.Eventually(t, "a new run to begin", func() bool { return replayed.Load() > 3 })
	_, err := v.Check(openState(cert))
	wantErr(t, err)
	log.Advance(aged)
	_, err = v.Check(openState(cert))
	wantErr(t, err, verifier.ErrTooOld)
}

func TestFailedRenewalLeavesTheFeedItsProof(t *testing.T) {
	t.Parallel()
	var feedDown, proofsDown atomic.Bool
	failed := make(chan struct{}, 1)
	report := func(f verifier.Failure) {
		if errors.Is(f.Err, verifier.ErrFetch) && len(failed) == 0 {
			failed <- struct{}{}
		}
	}
	log := logtest.New(t, logtest.Config{Middleware: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == api.PathProofs && proofsDown.Load() || r.URL.Path == api.PathFeed && feedDown.Load() {
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			next.ServeHTTP(w, r)
		})
	}})
	v := newVerifier(t, log, verifier.Config{PollRevocations: quickPoll, Fetch: true, FetchTimeout: 5 * time.Second, Report: report})
	stapled, bare := log.Staple(log.Issue(host), x509ext.X509), log.Issue(host)
	log.Submit(bare)
	wantErr(t, v.VerifyConnection(stateOf(bare)))
	ended := watch(t, v, bare)

	feedDown.Store(true)
	proofsDown.Store(true)
	log.Advance(aged)
	<-failed
	feedDown.Store(false)
	awaitCurrent(t, v, log, stapled)
	awaitLapse(t, v, log)
	ended.wantOpen(t)
}

func TestExpiryEndsAConnection(t *testing.T) {
	t.Parallel()
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true})
	template := &x509.Certificate{DNSNames: []string{host}, NotBefore: log.Now().Add(-time.Hour), NotAfter: log.Now().Add(time.Hour)}
	cert := log.Staple(log.IssueFrom(template, nil), x509ext.X509)
	ended := watch(t, v, cert)
	log.Advance(2 * time.Hour)
	wantReason(t, ended.await(t), verifier.ErrExpired)

	log.Advance(validFor)
	awaitCurrent(t, v, log, log.Staple(log.Issue(host), x509ext.X509))
	_, err := v.Check(openState(cert))
	wantErr(t, err, verifier.ErrTooOld)
}

func TestStapleThatOutlastsItsCertificateIsNotRenewed(t *testing.T) {
	log, gate := gatedLog(t, nil)
	v := fetching(t, log, verifier.Config{Disconnect: true})
	template := &x509.Certificate{DNSNames: []string{host}, NotBefore: log.Now().Add(-time.Hour), NotAfter: log.Now().Add(time.Hour)}
	ended := watch(t, v, log.Staple(log.IssueFrom(template, nil), x509ext.X509))
	log.Advance(2 * time.Hour)
	wantReason(t, ended.await(t), verifier.ErrExpired)
	wantCount(t, "requests", &gate.proofs, 0)
}

func TestEachRequiredLogMustKeepVouching(t *testing.T) {
	t.Parallel()
	first := logtest.New(t, logtest.Config{})
	second, gate := gatedLog(t, first)
	logs := []*proof.Log{first.Identity(), second.Identity()}
	one := newVerifier(t, first, verifier.Config{Logs: logs, FollowRevocations: true})
	both := newVerifier(t, first, verifier.Config{Logs: logs, FollowRevocations: true, MinLogs: 2})
	cert := second.Staple(first.Staple(first.Issue(host), x509ext.X509), x509ext.X509)
	onlySecond := second.Staple(first.Issue(host), x509ext.X509)
	lenient, strict, other := watch(t, one, cert), watch(t, both, cert), watch(t, one, onlySecond)

	gate.down.Store(true)
	first.Advance(aged)
	wantReason(t, strict.await(t), verifier.ErrTooFewLogs)
	wantReason(t, other.await(t), verifier.ErrTooOld) // one log's feed does not prolong another's staple
	awaitCurrent(t, one, first, cert)
	lenient.wantOpen(t)

	gate.down.Store(false)
	second.Revoke(cert)
	wantReason(t, lenient.await(t), verifier.ErrRevoked)
}

func TestWatchOfAConnectionWithNoCertificate(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{})
	v.Watch(tls.ConnectionState{HandshakeComplete: true}, func(error) { t.Error("an anonymous client was ended") })
	early := make(ending, 1)
	v.Watch(tls.ConnectionState{}, func(reason error) { early <- reason })
	wantReason(t, early.await(t), verifier.ErrNoChain)
}

func TestWatchesCostNoGoroutines(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true})
	cert := log.Staple(log.Issue(host), x509ext.X509)
	cs := openState(cert)
	const connections = 10_000
	var ended atomic.Int64
	before := runtime.NumGoroutine()
	for range connections {
		v.Watch(cs, func(error) { ended.Add(1) })
	}
	if more := runtime.NumGoroutine() - before; more > 20 {
		t.Errorf("%d more goroutines", more)
	}
	log.Revoke(cert)
	tlstest.Eventually(t, "all to end", func() bool { return ended.Load() == connections })
}

// The handler of docs/clients.md.
func checking(v *verifier.Verifier, now func() time.Time) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		verdict, err := v.Check(*r.TLS)
		if verdict.ValidUntil.Sub(now()) < time.Minute {
			w.Header().Set("Connection", "close")
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusMisdirectedRequest)
		}
	}
}

func TestCheckInAHandlerKeepsHealthyPooledClients(t *testing.T) {
	eachHTTP(t, func(t *testing.T, major int) {
		for _, follow := range []bool{false, true} {
			log := logtest.New(t, logtest.Config{})
			v := newVerifier(t, log, verifier.Config{FollowRevocations: follow})
			cert := log.Issue("client.example")
			first := log.Staple(cert, x509ext.X509)
			identity := newSlot(first)
			client, url := mutualSite(t, log, v, identity, major, 0, checking(v, log.Now))
			wantGet(t, client, url)

			// With no feed, a request in the staple's last minute moves the client to a new connection.
			log.Advance(validFor - 30*time.Second)
			identity.set(log.Staple(cert, x509ext.X509))
			if !follow {
				wantGet(t, client, url)
			}
			log.Advance(time.Hour)
			if follow {
				awaitCurrent(t, v, log, first)
			}
			wantGet(t, client, url)

			if follow {
				log.Revoke(cert)
				awaitRevoked(t, v, stateOf(first))
				if _, err := echo(client, url, nil); err == nil || !strings.Contains(err.Error(), "revoked") {
					t.Errorf("after the revocation: %v", err)
				}
			}
		}
	})
}
