package verifier_test

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// patient is a FetchTimeout that a busy machine meets.
const patient = 5 * time.Second

func fetching(t *testing.T, log *logtest.Log, cfg verifier.Config) *verifier.Verifier {
	cfg.Fetch = true
	cfg.FetchTimeout = cmp.Or(cfg.FetchTimeout, patient)
	return newVerifier(t, log, cfg)
}

func logged(log *logtest.Log, names ...string) tls.Certificate {
	cert := log.Issue(names...)
	log.Submit(cert)
	return cert
}

func TestFetchThroughEveryHook(t *testing.T) {
	log, gate := gatedLog(t, nil)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		v := fetching(t, log, verifier.Config{})
		cert := logged(log, host, "127.0.0.1")
		gate.proofs.Store(0)
		s := newSite(t, log, version, cert)
		for _, major := range []int{1, 2} {
			wantGet(t, newClient(t, v, baseTransport(log, major)), s.url)
		}
		wantCount(t, "connections", &s.opened, 2)

		client, server := mutualConfigs(log, version, newSlot(cert))
		for _, pair := range [][2]*tls.Config{{client, v.ServerTLSConfig(server)}, {v.TLSConfig(clientConfig(log)), s.serverConfig(log, version)}} {
			wantHandshake(t, pair[0], pair[1], full)
			wantHandshake(t, pair[0], pair[1], resumed)
		}
		wantErr(t, v.VerifyPeerCertificate(cert.Certificate, stateOf(cert).VerifiedChains))
		verdict, err := v.Check(stateOf(cert))
		if err != nil || len(verdict.Staples) != 1 || !verdict.Staples[0].Fetched || verdict.ValidUntil != verdict.Staples[0].ValidUntil {
			t.Errorf("got %+v, %v", verdict, err)
		}
		wantCount(t, "requests", &gate.proofs, 1)
	}
}

func TestFetchIsOnlyForAValidChainWithNoGoodStaple(t *testing.T) {
	log, gate := gatedLog(t, nil)
	v := fetching(t, log, verifier.Config{Submit: true})
	unverified := stateOf(log.Issue(host))
	unverified.VerifiedChains = nil
	wantErr(t, v.VerifyConnection(unverified), verifier.ErrNoChain)
	stapled := stateOf(log.Staple(log.Issue(host), x509ext.X509))
	wantErr(t, v.VerifyConnection(stapled))
	wantCount(t, "requests", &gate.proofs, 0)

	log.Advance(aged)
	wantErr(t, v.VerifyConnection(stapled))
	wantErr(t, v.VerifyConnection(stateOf(logged(log, host), []byte("junk"))))
	wantCount(t, "requests", &gate.proofs, 2)
}

func TestConcurrentHandshakesShareOneFetch(t *testing.T) {
	log, gate := gatedLog(t, nil)
	v := fetching(t, log, verifier.Config{})
	cs := stateOf(logged(log, host))
	var handshakes sync.WaitGroup
	for range 64 {
		handshakes.Go(func() {
			if err := v.VerifyConnection(cs); err != nil {
				t.Error(err)
			}
		})
	}
	handshakes.Wait()
	wantCount(t, "requests", &gate.proofs, 1)
}

// stoppedClock moves only when the log's Advance is called.
func stoppedClock() func() time.Time {
	start := time.Now()
	return func() time.Time { return start }
}

func TestRefusalsAreRemembered(t *testing.T) {
	var gate gate
	log := logtest.New(t, logtest.Config{Middleware: gate.wrap, Now: stoppedClock()})
	v := fetching(t, log, verifier.Config{})
	unknown, revoked := log.Issue(host), logged(log, host)
	log.Revoke(revoked)
	for range 3 {
		wantErr(t, v.VerifyConnection(stateOf(unknown)), verifier.ErrNoStaple, verifier.ErrNotLogged)
		wantErr(t, v.VerifyConnection(stateOf(revoked)), verifier.ErrRevoked)
	}
	wantCount(t, "requests", &gate.proofs, 2)

	log.Submit(unknown)
	log.Advance(6 * time.Second)
	gate.down.Store(true)
	for range 3 {
		wantErr(t, v.VerifyConnection(stateOf(unknown)), verifier.ErrNoStaple, verifier.ErrFetch)
	}
	gate.down.Store(false)
	log.Advance(2 * time.Second)
	wantErr(t, v.VerifyConnection(stateOf(unknown)))
	wantErr(t, v.VerifyConnection(stateOf(revoked)), verifier.ErrRevoked)
	wantCount(t, "requests", &gate.proofs, 4)
}

func TestFetchedRevocationOutweighsAFreshStaple(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := fetching(t, log, verifier.Config{})
	cert := log.Issue(host)
	stapled := log.Staple(cert, x509ext.X509)
	ended := watch(t, v, stapled)
	log.Revoke(cert)
	wantErr(t, v.VerifyConnection(stateOf(cert)), verifier.ErrRevoked)
	wantErr(t, v.VerifyConnection(stateOf(stapled)), verifier.ErrRevoked)
	wantReason(t, ended.await(t), verifier.ErrRevoked)
}

func TestFetchedProofIsRenewedInTheBackgroundAndOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	var heard failures
	log, gate := gatedLog(t, nil)
	v := fetching(t, log, verifier.Config{Report: heard.report})
	cert := logged(log, host)
	wantErr(t, v.VerifyConnection(stateOf(cert)))
	log.Advance(3 * time.Hour)
	tlstest.Eventually(t, "a renewal with no handshake", func() bool { return gate.proofs.Load() == 2 })
	awaitCurrent(t, v, log, cert)

	gate.down.Store(true)
	log.Advance(3 * time.Hour)
	wantErr(t, v.VerifyConnection(stateOf(cert)))
	tlstest.Eventually(t, "a report", func() bool { return len(heard.all()) > 0 })
	wantErr(t, heard.all()[0].Err, verifier.ErrFetch)
	wantErr(t, v.VerifyConnection(stateOf(cert)))

	log.Advance(2 * time.Hour)
	tlstest.Eventually(t, "the outage to be the reason", func() bool {
		err := v.VerifyConnection(stateOf(cert))
		wantReason(t, err, verifier.ErrNoStaple)
		return errors.Is(err, verifier.ErrFetch)
	})

	// Both kinds of report name the certificate and wrap ErrFetch.
	for _, f := range heard.all() {
		if refusal := errors.Is(f.Err, verifier.ErrNoStaple); f.Background() == refusal {
			t.Errorf("Background = %t for %v", f.Background(), f.Err)
		}
	}
}

func TestSubmit(t *testing.T) {
	first := logtest.New(t, logtest.Config{})
	second := logtest.New(t, logtest.Config{Sibling: first})
	logs := []*proof.Log{first.Identity(), second.Identity()}
	v := fetching(t, first, verifier.Config{Logs: logs, Submit: true})
	unknown, known, revoked := first.Issue(host), logged(first, host), logged(first, host)
	first.Revoke(revoked)
	wantErr(t, v.VerifyConnection(stateOf(unknown)))
	wantErr(t, v.VerifyConnection(stateOf(known)))
	wantErr(t, v.VerifyConnection(stateOf(revoked)), verifier.ErrRevoked)
	v.Close()
	if second.Status(known) != proof.Unknown || second.Status(revoked) != proof.Unknown {
		t.Error("a certificate was published with no need")
	}

	both := fetching(t, first, verifier.Config{Logs: logs, Submit: true, MinLogs: 2})
	wantErr(t, both.VerifyConnection(stateOf(known)))
	foreign := logtest.New(t, logtest.Config{}).Issue(host)
	wantErr(t, both.VerifyConnection(stateOf(foreign)), verifier.ErrTooFewLogs, verifier.ErrNoStaple, verifier.ErrNotLogged)
}

func TestStapledAndFetchedProofsAddUp(t *testing.T) {
	first, gate := gatedLog(t, nil)
	second := logtest.New(t, logtest.Config{Sibling: first})
	v := fetching(t, first, verifier.Config{Logs: []*proof.Log{first.Identity(), second.Identity()}, MinLogs: 2})
	wantErr(t, v.VerifyConnection(stateOf(first.Staple(first.Issue(host), x509ext.X509))), verifier.ErrTooFewLogs, verifier.ErrNotLogged)
	gate.down.Store(true)
	wantErr(t, v.VerifyConnection(stateOf(first.Staple(logged(second, host), x509ext.X509))))
}

// silent accepts requests and answers none.
func silent(http.Handler) http.Handler {
	return http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
}

func TestLogThatHangs(t *testing.T) {
	healthy := logtest.New(t, logtest.Config{})
	hanging := logtest.New(t, logtest.Config{Sibling: healthy, Middleware: silent})
	cert := logged(healthy, host, "127.0.0.1")
	wantErr(t, fetching(t, hanging, verifier.Config{FetchTimeout: 50 * time.Millisecond}).VerifyConnection(stateOf(cert)), verifier.ErrNoStaple, verifier.ErrFetch)

	// Neither another log's answer, nor a request's deadline, nor Close waits for it.
	before := goleak.IgnoreCurrent()
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	either := fetching(t, healthy, verifier.Config{Logs: []*proof.Log{hanging.Identity(), healthy.Identity()}, FetchTimeout: time.Hour, HTTPClient: client})
	wantErr(t, either.VerifyConnection(stateOf(cert)))
	either.Close()
	wantErr(t, either.VerifyConnection(stateOf(cert)))
	wantErr(t, either.VerifyConnection(stateOf(logged(healthy, host))), verifier.ErrNoStaple, verifier.ErrFetch)
	goleak.VerifyNone(t, before)

	s := newSite(t, healthy, 0, cert)
	for _, major := range []int{1, 2} {
		impatient := newClient(t, fetching(t, hanging, verifier.Config{FetchTimeout: time.Hour}), baseTransport(healthy, major))
		impatient.Timeout = 200 * time.Millisecond
		if _, err := echo(impatient, s.url, nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	}
	wantCount(t, "requests", &s.requests, 0)
}

func TestFetchedAnswerIsCheckedLikeAStaple(t *testing.T) {
	var spoil atomic.Pointer[func(*api.Proofs)]
	log := logtest.New(t, logtest.Config{Middleware: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			answer := httptest.NewRecorder()
			next.ServeHTTP(answer, r)
			var out api.Proofs
			_ = json.Unmarshal(answer.Body.Bytes(), &out)
			(*spoil.Load())(&out)
			_ = json.NewEncoder(w).Encode(out)
		})
	}})
	sibling := logtest.New(t, logtest.Config{Sibling: log})
	cert := logged(log, host)
	replay := func(staple []byte) func(*api.Proofs) {
		s := must(x509ext.Parse(staple))
		return func(out *api.Proofs) {
			*out = api.Proofs{Head: s.Head.Bytes(), Proofs: []api.CertProof{{Presence: s.Presence, Currency: s.Currency[:]}}}
		}
	}
	old := replay(stapleOf(log, cert))
	log.Advance(aged)

	for name, c := range map[string]struct {
		spoil func(*api.Proofs)
		also  []error
	}{
		"old":                 {old, []error{verifier.ErrTooOld}},
		"another certificate": {replay(stapleOf(log, log.Issue(host))), []error{verifier.ErrWrongProof}},
		"another log":         {replay(stapleOf(sibling, cert)), nil},
		"signature":           {func(out *api.Proofs) { out.Head[len(out.Head)-1]++ }, []error{verifier.ErrBadSignature}},
		"no currency":         {func(out *api.Proofs) { out.Proofs[0].Currency = nil }, []error{verifier.ErrMalformed}},
		"no head":             {func(out *api.Proofs) { out.Head = nil }, nil},
		"no proofs":           {func(out *api.Proofs) { out.Proofs = nil }, nil},
	} {
		t.Run(name, func(t *testing.T) {
			spoil.Store(&c.spoil)
			err := fetching(t, log, verifier.Config{}).VerifyConnection(stateOf(cert))
			wantErr(t, err, append(c.also, verifier.ErrNoStaple, verifier.ErrFetch)...)
		})
	}
}

func TestFetchedProofIsAudited(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	var seen []verifier.Observation
	v := fetching(t, log, verifier.Config{Audit: func(_ context.Context, o verifier.Observation) error {
		seen = append(seen, o)
		return nil
	}})
	cert := logged(log, host)
	for range 3 {
		wantErr(t, v.VerifyConnection(stateOf(cert)))
	}
	v.Close()
	if len(seen) != 1 {
		t.Fatalf("the auditor saw %+v", seen)
	}
	wantErr(t, newVerifier(t, log, verifier.Config{}).VerifyConnection(stateOf(cert, seen[0].Staple)))
}
