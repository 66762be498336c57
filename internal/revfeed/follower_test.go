package revfeed

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

// A proxy stands before a log, and a test changes what it does.
type proxy struct {
	requests atomic.Int64
	tamper   atomic.Pointer[func(w http.ResponseWriter, r *http.Request, log http.Handler)]
}

func (p *proxy) wrap(log http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tamper := p.tamper.Load()
		p.requests.Add(1)
		if tamper == nil {
			log.ServeHTTP(w, r)
			return
		}
		(*tamper)(w, r, log)
	})
}

func (p *proxy) set(tamper func(http.ResponseWriter, *http.Request, http.Handler)) {
	p.tamper.Store(&tamper)
}

// A running Follower records its calls.
type running struct {
	*Follower

	mu      sync.Mutex
	news    []proof.CertID
	reports []error
}

func follow(t *testing.T, cfg Config) *running {
	r := new(running)
	cfg.ClockTolerance = time.Minute
	cfg.News = func(revoked []proof.CertID) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.news = append(r.news, revoked...)
	}
	cfg.Report = func(err error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.reports = append(r.reports, err)
	}
	r.Follower = New(cfg)

	ctx, stop := context.WithCancel(t.Context())
	var done sync.WaitGroup
	done.Go(func() { r.Run(ctx) })
	t.Cleanup(func() {
		stop()
		done.Wait()
	})
	return r
}

func (r *running) heard() ([]proof.CertID, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.news), errors.Join(r.reports...)
}

func (r *running) awaitReport(t *testing.T, text string) {
	t.Helper()
	tlstest.Eventually(t, "a report of "+text, func() bool {
		_, err := r.heard()
		return err != nil && strings.Contains(err.Error(), text)
	})
}

func (r *running) awaitRevoked(t *testing.T, id proof.CertID) {
	t.Helper()
	tlstest.Eventually(t, "the revocation", func() bool { return r.Revoked(id) })
}

func (r *running) vouches(id proof.CertID, since time.Time) bool {
	_, _, ok := r.Vouch(id, since)
	return ok
}

func (r *running) awaitVouch(t *testing.T, id proof.CertID, since time.Time) {
	t.Helper()
	tlstest.Eventually(t, "the feed to vouch", func() bool { return r.vouches(id, since) })
}

func logged(t *testing.T, log *logtest.Log) (tls.Certificate, proof.CertID) {
	t.Helper()
	cert := log.Issue("example.com")
	log.Submit(cert)
	return cert, must(proof.NewCertID(cert.Leaf, must(x509.ParseCertificate(cert.Certificate[1]))))
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestHearsOfEarlierAndLaterRevocations(t *testing.T) {
	for _, interval := range []time.Duration{0, 5 * time.Millisecond} {
		log := logtest.New(t, logtest.Config{})
		ancient, ancientID := logged(t, log)
		early, earlyID := logged(t, log)
		late, lateID := logged(t, log)
		_, healthyID := logged(t, log)
		log.Revoke(ancient)
		log.Advance(2 * time.Hour)
		log.Revoke(early)
		log.Advance(3 * time.Hour)

		f := follow(t, Config{Log: log.Identity(), Interval: interval, Now: log.Now})
		f.awaitRevoked(t, earlyID)
		log.Revoke(late)
		tlstest.Eventually(t, "the news", func() bool {
			news, _ := f.heard()
			return len(news) >= 2
		})
		if news, err := f.heard(); !slices.Equal(news, []proof.CertID{earlyID, lateID}) || err != nil {
			t.Errorf("heard %v and %v", news, err)
		}
		if f.Revoked(healthyID) || f.Revoked(ancientID) {
			t.Error("it knows of a revocation that did not happen, or that no staple outlives")
		}
	}
}

func TestOneRequestWaitsWhileThereIsNoNews(t *testing.T) {
	var p proxy
	log := logtest.New(t, logtest.Config{Middleware: p.wrap})
	f := follow(t, Config{Log: log.Identity(), Now: log.Now})
	tlstest.Eventually(t, "a long poll", func() bool { return p.requests.Load() >= 2 })

	began := time.Now()
	var cert tls.Certificate
	var id proof.CertID
	for range 20 {
		cert, id = logged(t, log)
		log.Advance(10 * time.Millisecond)
	}
	if n := p.requests.Load(); n > 2 && time.Since(began) < maxWait/2 {
		t.Errorf("%d requests, though nothing was revoked", n)
	}
	log.Revoke(cert)
	f.awaitRevoked(t, id)
}

func TestVouchesForAsLongAsTheFeedRuns(t *testing.T) {
	var p proxy
	log := logtest.New(t, logtest.Config{Middleware: p.wrap})
	first := log.Now()
	_, id := logged(t, log)
	f := follow(t, Config{Log: log.Identity(), MaxAge: time.Hour, Now: log.Now})

	since := first
	var others []proof.CertID
	for range 4 {
		other, otherID := logged(t, log)
		others = append(others, otherID)
		log.Revoke(other)
		log.Advance(5 * time.Hour)
		f.awaitVouch(t, id, since)
		if f.vouches(otherID, since) {
			t.Fatal("it vouches for a revoked certificate")
		}
		asOf, until, _ := f.Vouch(id, since)
		if log.Now().Sub(asOf) > time.Minute || until.Sub(asOf) != time.Hour {
			t.Fatalf("at %v it vouches as of %v, until %v", log.Now(), asOf, until)
		}
		since = asOf
	}
	if f.Revoked(others[0]) {
		t.Error("a revocation is still in memory after 20 hours")
	}
	if f.vouches(others[0], first) {
		t.Error("it vouches across a revocation that it forgot")
	}
	if allocs := testing.AllocsPerRun(100, func() { _ = f.vouches(id, since) && f.Revoked(id) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}

	p.set(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
	log.Advance(time.Minute)
	f.awaitReport(t, "502")
	if !f.vouches(id, since) {
		t.Error("a short outage ended its word")
	}
	log.Advance(time.Hour)
	if f.vouches(id, since) {
		t.Error("it vouches although the feed has been blocked for longer than MaxAge")
	}
	p.tamper.Store(nil)
	f.awaitVouch(t, id, since)
}

// Whoever is on the path can change the query, and so get the log to sign a part that skips a revocation.
func TestSkippedEntriesShow(t *testing.T) {
	var p proxy
	log := logtest.New(t, logtest.Config{Middleware: p.wrap})
	since := log.Now()
	cert, id := logged(t, log)
	const pastTheRevocation = 2
	var hiding atomic.Bool
	var turn sync.Mutex
	p.set(func(w http.ResponseWriter, r *http.Request, log http.Handler) {
		turn.Lock()
		defer turn.Unlock()
		if hiding.Load() {
			r.URL.RawQuery = "start=" + strconv.Itoa(pastTheRevocation)
		}
		log.ServeHTTP(w, r)
	})
	f := follow(t, Config{Log: log.Identity(), Interval: time.Millisecond, MaxAge: time.Hour, Now: log.Now})
	f.awaitVouch(t, id, since)

	turn.Lock()
	hiding.Store(true)
	log.Revoke(cert)
	log.Advance(2 * time.Hour)
	turn.Unlock()
	f.awaitReport(t, "does not follow")
	f.awaitReport(t, "it begins after")
	if f.vouches(id, since) {
		t.Error("it vouches across the gap")
	}
	hiding.Store(false)
	f.awaitRevoked(t, id)
}

func TestBadAnswersAreReported(t *testing.T) {
	other := logtest.New(t, logtest.Config{})
	for want, spoil := range map[string]func([]byte) []byte{
		"not a part":   func(part []byte) []byte { return part[:len(part)-1] },
		"did not sign": func(part []byte) []byte { return part[:len(part)-len(proof.CertID{})] },
		"did not sign this part": func([]byte) []byte {
			return must((&api.Client{URL: other.Identity().URL()}).Feed(context.Background(), api.FeedQuery{}))
		},
	} {
		var p proxy
		p.set(func(w http.ResponseWriter, r *http.Request, log http.Handler) {
			answer := httptest.NewRecorder()
			log.ServeHTTP(answer, r)
			_, _ = w.Write(spoil(answer.Body.Bytes()))
		})
		log := logtest.New(t, logtest.Config{Middleware: p.wrap})
		since := log.Now()
		cert, id := logged(t, log)
		log.Revoke(cert)
		f := follow(t, Config{Log: log.Identity(), Now: log.Now})
		f.awaitReport(t, want)
		if f.vouches(id, since) {
			t.Errorf("%s: it vouches for a revoked certificate", want)
		}
	}
}

func TestLogWhoseClockIsAheadDoesNotVouch(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	since := log.Now()
	cert, id := logged(t, log)
	_, healthyID := logged(t, log)
	log.Advance(time.Hour)
	log.Revoke(cert)
	f := follow(t, Config{Log: log.Identity()})
	f.awaitReport(t, "from now")
	if !f.Revoked(id) || f.vouches(healthyID, since) {
		t.Errorf("revoked: %v, vouches: %v", f.Revoked(id), f.vouches(healthyID, since))
	}
}

func TestLogWithNoFeedRevokesButDoesNotVouch(t *testing.T) {
	var p proxy
	p.set(func(w http.ResponseWriter, r *http.Request, log http.Handler) {
		if r.URL.Path == api.PathFeed {
			http.NotFound(w, r)
			return
		}
		log.ServeHTTP(w, r)
	})
	log := logtest.New(t, logtest.Config{Middleware: p.wrap})
	since := log.Now()
	cert, id := logged(t, log)
	_, healthyID := logged(t, log)
	f := follow(t, Config{Log: log.Identity(), Interval: 5 * time.Millisecond, Now: log.Now})
	log.Revoke(cert)
	f.awaitRevoked(t, id)
	requests := p.requests.Load()
	tlstest.Eventually(t, "more lists", func() bool { return p.requests.Load() > requests+2 })
	if news, err := f.heard(); len(news) != 1 || err != nil || f.vouches(healthyID, since) {
		t.Errorf("heard %v and %v; vouches: %v", news, err, f.vouches(healthyID, since))
	}

	p.tamper.Store(nil) // the log is upgraded
	log.Advance(2 * feedRetry)
	f.awaitVouch(t, healthyID, since)
}

func TestFeedSurvivesARestartAndAnImpatientProxy(t *testing.T) {
	var p proxy
	log := logtest.New(t, logtest.Config{Middleware: p.wrap})
	since := log.Now()
	cert, id := logged(t, log)
	_, healthyID := logged(t, log)
	f := follow(t, Config{Log: log.Identity(), Now: log.Now})
	tlstest.Eventually(t, "a long poll", func() bool { return p.requests.Load() >= 2 })

	p.set(func(w http.ResponseWriter, r *http.Request, log http.Handler) {
		if r.URL.Query().Has("wait") {
			w.WriteHeader(http.StatusGatewayTimeout)
			return
		}
		log.ServeHTTP(w, r)
	})
	log.Restart()
	log.Revoke(cert)
	log.Advance(5 * time.Hour)
	f.awaitRevoked(t, id)
	f.awaitVouch(t, healthyID, since)
}
