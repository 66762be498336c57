package verifier_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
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

const quickPoll = 5 * time.Millisecond

func awaitRevoked(t *testing.T, v *verifier.Verifier, cs tls.ConnectionState) {
	t.Helper()
	tlstest.Eventually(t, "the revocation", func() bool { _, err := v.Check(cs); return errors.Is(err, verifier.ErrRevoked) })
}

func TestRevocationWithinSeconds(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{PollRevocations: time.Second})
	cert := log.Staple(log.Issue("127.0.0.1"), x509ext.X509)
	s := newSite(t, log, 0, cert)
	client := newClient(t, v, baseTransport(log, 2))
	wantGet(t, client, s.url)
	start := time.Now()
	log.Revoke(cert)
	tlstest.Eventually(t, "a refusal", func() bool { _, err := echo(client, s.url, nil); return errors.Is(err, verifier.ErrRevoked) })
	if took := time.Since(start); took >= 5*time.Second {
		t.Errorf("refused after %v", took)
	} else {
		t.Logf("refused after %v", took)
	}
}

func TestRevocationReachesEveryKindOfConnection(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		v := newVerifier(t, log, verifier.Config{PollRevocations: quickPoll})
		cert := log.Staple(log.Issue(host, "127.0.0.1"), carrier)
		s := newSite(t, log, version, cert)
		pooled := []*http.Client{newClient(t, v, baseTransport(log, 1)), newClient(t, v, baseTransport(log, 2))}
		guarded, bare, server := v.TLSConfig(clientConfig(log)), clientConfig(log), s.serverConfig(log, version)
		bare.VerifyConnection = v.VerifyConnection
		each := func(want ...error) {
			t.Helper()
			for _, client := range pooled {
				wantGet(t, client, s.url, want...)
			}
			for _, client := range []*tls.Config{guarded, bare, v.TLSConfig(clientConfig(log))} {
				_, err := connect(client, server)
				wantErr(t, err, want...)
			}
		}
		each()
		log.Revoke(cert)
		awaitRevoked(t, v, stateOf(cert))
		each(verifier.ErrRevoked)
		wantCount(t, "requests", &s.requests, 2)

		s.set(log.Staple(log.Issue(host, "127.0.0.1"), carrier))
		each()
	})
}

// An outage can be told to fail the log's list, and counts the requests for it.
type outage struct {
	status atomic.Int64
	polls  atomic.Int64
}

func (o *outage) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.polls.Add(1)
		switch status := int(o.status.Load()); status {
		case 0:
			next.ServeHTTP(w, r)
		case http.StatusOK:
			_, _ = w.Write(make([]byte, api.MaxResponse+1))
		default:
			w.WriteHeader(status)
		}
	})
}

func TestListUnreachableOrTooLarge(t *testing.T) {
	for _, status := range []int64{http.StatusBadGateway, http.StatusOK} {
		var o outage
		var heard failures
		log := logtest.New(t, logtest.Config{Middleware: o.wrap})
		v := newVerifier(t, log, verifier.Config{PollRevocations: quickPoll, Report: heard.report})
		early, late := log.Staple(log.Issue(host), x509ext.X509), log.Staple(log.Issue(host), x509ext.X509)
		log.Revoke(early)
		awaitRevoked(t, v, stateOf(early))

		o.status.Store(status)
		tlstest.Eventually(t, "a report", func() bool { return len(heard.all()) > 0 })
		wantErr(t, heard.all()[0].Err, verifier.ErrRevocationList)
		log.Revoke(late)
		wantErr(t, v.VerifyConnection(stateOf(early)), verifier.ErrRevoked)
		wantErr(t, v.VerifyConnection(stateOf(late)))
		log.Advance(aged)
		wantErr(t, v.VerifyConnection(stateOf(late)), verifier.ErrTooOld)
		v.Close()
	}
}

func TestListThatStopsChangingIsReported(t *testing.T) {
	var cached sync.Once
	var heard failures
	first := httptest.NewRecorder()
	var o outage
	log := logtest.New(t, logtest.Config{Middleware: func(next http.Handler) http.Handler {
		return o.wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			cached.Do(func() { next.ServeHTTP(first, r) })
			_, _ = w.Write(first.Body.Bytes())
		}))
	}})
	newVerifier(t, log, verifier.Config{PollRevocations: quickPoll, Report: heard.report})
	tlstest.Eventually(t, "polls", func() bool { return o.polls.Load() > 2 })
	if len(heard.all()) > 0 {
		t.Fatalf("reported at once: %v", heard.all())
	}
	log.Advance(time.Minute)
	tlstest.Eventually(t, "a report", func() bool { return len(heard.all()) > 0 })
	wantErr(t, heard.all()[0].Err, verifier.ErrRevocationList)
}

func TestRevocationOutlastsTheListForAnotherLogsStaple(t *testing.T) {
	var o outage
	long := logtest.New(t, logtest.Config{})
	short := logtest.New(t, logtest.Config{Sibling: long, ValidFor: time.Hour, Middleware: o.wrap})
	v := newVerifier(t, long, verifier.Config{Logs: []*proof.Log{long.Identity(), short.Identity()}, PollRevocations: quickPoll})
	cert := long.Issue(host)
	cs := stateOf(long.Staple(cert, x509ext.X509))
	short.Revoke(cert)
	awaitRevoked(t, v, cs)
	long.Advance(3 * time.Hour)
	polls := o.polls.Load()
	tlstest.Eventually(t, "a list without it", func() bool { return o.polls.Load() > polls+2 })
	wantErr(t, v.VerifyConnection(cs), verifier.ErrRevoked)
}

func TestNoNetworkUnlessAskedAndNoneAfterClose(t *testing.T) {
	var o outage
	log := logtest.New(t, logtest.Config{Middleware: o.wrap})
	cs := stateOf(log.Staple(log.Issue(host), x509ext.X509))
	before := goleak.IgnoreCurrent()
	wantErr(t, newVerifier(t, log, verifier.Config{}).VerifyConnection(cs))
	goleak.VerifyNone(t, before)
	wantCount(t, "requests", &o.polls, 0)

	v := newVerifier(t, log, verifier.Config{
		PollRevocations: quickPoll, HTTPClient: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}},
		Audit: func(context.Context, verifier.Observation) error { return nil },
	})
	tlstest.Eventually(t, "a poll", func() bool { return o.polls.Load() > 0 })
	v.Close()
	goleak.VerifyNone(t, before)
	wantErr(t, v.VerifyConnection(cs))
}

func TestAuditorGetsEachAcceptedStapleOnce(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Issue(host)
	staple := stapleOf(log, cert)
	var gossip []api.Gossip
	monitor := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var in api.Gossip
		if err := json.NewDecoder(r.Body).Decode(&in); err != nil || r.URL.Path != api.PathGossip {
			t.Errorf("%s: %v", r.URL, err)
		}
		gossip = append(gossip, in)
		_, _ = w.Write([]byte("{}"))
	}))
	var seen []verifier.Observation
	var heard failures
	objection, release := errors.New("not in my history"), make(chan struct{})
	v := newVerifier(t, log, verifier.Config{MonitorURL: monitor.URL + "/", Report: heard.report, Audit: func(_ context.Context, o verifier.Observation) error {
		<-release
		seen = append(seen, o)
		return objection
	}})
	wantErr(t, v.VerifyConnection(stateOf(log.Issue(host), staple)), verifier.ErrWrongProof)
	cs := stateOf(cert, staple, []byte("junk"))
	for range 3 {
		wantErr(t, v.VerifyConnection(cs)) // does not wait for the auditor
	}
	close(release)
	tlstest.Eventually(t, "the objection", func() bool { return len(heard.all()) == 2 })
	v.Close()
	monitor.Close()

	issuer := cs.PeerCertificates[1]
	if len(seen) != 1 || !bytes.Equal(seen[0].Staple, staple) || !seen[0].Certificate.Equal(cert.Leaf) || !seen[0].Issuer.Equal(issuer) ||
		seen[0].Head.Signed() != must(x509ext.Parse(staple)).Head {
		t.Errorf("the auditor saw %+v", seen)
	}
	if len(gossip) != 1 || len(gossip[0].Staples) != 1 {
		t.Fatalf("the monitor got %+v", gossip)
	}
	if got := gossip[0].Staples[0]; !bytes.Equal(got.Staple, staple) || !bytes.Equal(got.Certificate, cert.Leaf.Raw) || !bytes.Equal(got.Issuer, issuer.Raw) {
		t.Errorf("the monitor got %+v", got)
	}
	if err := heard.all()[1].Err; !errors.Is(err, verifier.ErrAudit) || !errors.Is(err, objection) {
		t.Errorf("reported %v", err)
	}
}

func TestMonitorThatWasDownGetsTheStapleLater(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	var calls atomic.Int64
	monitor := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if calls.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_, _ = w.Write([]byte("{}"))
	}))
	defer monitor.Close()
	var heard failures
	v := newVerifier(t, log, verifier.Config{MonitorURL: monitor.URL, Report: heard.report})
	cs := stateOf(log.Staple(log.Issue(host), x509ext.X509))
	wantErr(t, v.VerifyConnection(cs))
	tlstest.Eventually(t, "a report", func() bool { return len(heard.all()) == 1 })
	wantErr(t, heard.all()[0].Err, verifier.ErrAudit)
	wantErr(t, v.VerifyConnection(cs))
	v.Close() // sends what is queued
	wantCount(t, "messages", &calls, 2)
}

func TestStuckAuditorHoldsNothingUp(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	var heard failures
	// With no cache, every handshake is news.
	v := newVerifier(t, log, verifier.Config{CacheBytes: 1, Report: heard.report, Audit: func(ctx context.Context, _ verifier.Observation) error {
		<-ctx.Done()
		return nil
	}})
	cs := stateOf(log.Staple(log.Issue(host), x509ext.X509))
	for range 300 {
		wantErr(t, v.VerifyConnection(cs))
	}
	v.Close()
	if all := heard.all(); len(all) == 0 || !strings.Contains(all[0].Err.Error(), "left out") {
		t.Errorf("reported %+v", all)
	}
}
