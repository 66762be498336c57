package stapler_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func answer(body []byte) fault {
	return func(w http.ResponseWriter, req *http.Request, log http.Handler) {
		if req.URL.Path == api.PathProofs {
			_, _ = w.Write(body)
		} else {
			log.ServeHTTP(w, req)
		}
	}
}

// proofsFor asks the log for the proofs of one certificate, and returns its answer.
func (r *rig) proofsFor(cert tls.Certificate) []byte {
	r.Submit(cert)
	s := r.stapler(stapler.Config{})
	r.visit(s, cert, nil)
	s.Close()
	resp, err := http.Post(r.Identity().URL()+api.PathProofs, "application/json", strings.NewReader(fmt.Sprintf(`{"ids":["%v"]}`, s.Certificates()[0].ID)))
	check(r.tb, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(r.tb, err)
	return body
}

func TestBadAnswersNeverDisplaceAStaple(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	older := r.proofsFor(cert)
	r.Advance(time.Minute)
	s := r.stapler(stapler.Config{})
	good := staplesOf(t, s, cert)
	r.Advance(time.Minute)
	another := r.proofsFor(r.Issue("a.example"))

	for _, c := range []struct {
		name  string
		fault fault
		fails bool
	}{
		{"an older head", answer(older), false},
		{"errors", down, true},
		{"rubbish", answer([]byte("<html>")), true},
		{"nothing", answer([]byte("{}")), true},
		{"another certificate's proof", answer(another), true},
		{"a dropped connection", func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }, true},
	} {
		r.spoil(c.fault)
		if err := s.Refresh(t.Context()); (err != nil) != c.fails {
			t.Errorf("%s: Refresh gave %v", c.name, err)
		}
		if got := staplesOf(t, s, cert); len(got) != 1 || !bytes.Equal(got[0], good[0]) {
			t.Errorf("%s: the staple changed", c.name)
		}
	}
	r.spoil(nil)
	refresh(t, s)
	if bytes.Equal(staplesOf(t, s, cert)[0], good[0]) || r.said("cannot get staples") != 1 || r.said("answering again") != 1 {
		t.Errorf("the staple is still the old one, or the operator was told:\n%s", &r.output)
	}
}

func TestStuckLogIsReportedBeforeItsStaplesExpire(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	r.spoil(answer(r.proofsFor(cert)))
	s := r.stapler(stapler.Config{})
	r.visit(s, cert, nil)
	r.Advance(3 * time.Hour)
	if err := s.Refresh(t.Context()); err == nil || s.Logs()[0].Err == nil {
		t.Error("a head that is three hours old passed unremarked")
	}
	r.visit(s, cert, nil)
}

func TestWaitingHandshakesShareOneFetch(t *testing.T) {
	r := newRig(t, logtest.Config{})
	resume := r.stall()
	s := r.stapler(stapler.Config{})
	cert := r.Issue("a.example")
	var arrived atomic.Int32
	get := s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		if arrived.Add(1) == 50 {
			resume()
		}
		return &cert, nil
	})
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() {
			if got, _ := get(asking()); !x509ext.IsCarrier(got.Certificate[len(got.Certificate)-1]) {
				t.Error("a handshake had no staple")
			}
		})
	}
	wg.Wait()
	// The log is asked for proofs before the submission and after it.
	if submitted, asked := r.count(api.PathAddChain), r.count(api.PathProofs); submitted != 1 || asked != 2 {
		t.Errorf("%d submissions and %d requests for proofs", submitted, asked)
	}
}

func TestSlowLogHoldsOneHandshakeOnly(t *testing.T) {
	r := newRig(t, logtest.Config{})
	resume := r.stall()
	first, second := r.Issue("a.example"), r.Issue("b.example")
	hasty := r.stapler(stapler.Config{Wait: 20 * time.Millisecond})
	r.visit(hasty, first, verifier.ErrNoStaple)

	// This one would wait for longer than the test may run, if it waited at all.
	s := r.stapler(stapler.Config{Wait: time.Hour})
	s.Inherit(hasty)
	hasty.Close()
	r.visit(s, first, verifier.ErrNoStaple)
	r.visit(s, second, verifier.ErrNoStaple)
	if n := r.said("cannot get staples"); n != 1 {
		t.Errorf("the fault was logged %d times", n)
	}
	resume()
	tlstest.Eventually(t, "both staples", func() bool { return len(r.eventsOf(stapler.EventStapled)) == 2 })
	r.visit(s, first, nil)
}

func TestOutageLongerThanAStaple(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	cert := r.Issue("a.example")
	r.visit(s, cert, nil)
	r.spoil(down)
	r.Advance(4*time.Hour + time.Minute)
	for range 10 {
		r.visit(s, cert, verifier.ErrNoStaple)
		_, err := tlstest.Handshake(t, r.client("a.example"), server(s, cert))
		check(t, err)
	}
	wantStates(t, s, stapler.Unstapled)
	tlstest.Eventually(t, "the event", func() bool { return len(r.eventsOf(stapler.EventUnstapled)) > 0 })
	if r.said("without a staple") != 1 || len(r.eventsOf(stapler.EventUnstapled)) != 1 {
		t.Errorf("the operator was told:\n%s", &r.output)
	}
	r.spoil(nil)
	tlstest.Eventually(t, "a retry", func() bool { return s.Certificates()[0].State == stapler.Stapled })
	r.visit(s, cert, nil)

	// As after a suspend: the staple has expired, but the log is well.
	r.Advance(5 * time.Hour)
	r.visit(s, cert, nil)
}

func TestBackgroundRefresh(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{RefreshInterval: 10 * time.Millisecond})
	cert := r.Issue("a.example")
	first := staplesOf(t, s, cert)[0]
	r.Advance(time.Hour)
	tlstest.Eventually(t, "a newer staple", func() bool { return !bytes.Equal(staplesOf(t, s, cert)[0], first) })

	r.spoil(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Retry-After", "600")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	tlstest.Eventually(t, "the refusal", func() bool { return s.Logs()[0].Err != nil })
	r.visit(s, r.Issue("b.example"), verifier.ErrNoStaple)
}

// A busyLog answers every request with "come back in ten minutes". It uses no network, so it can
// stand in for a log under synctest's clock.
type busyLog struct{ requests atomic.Int32 }

func (l *busyLog) RoundTrip(*http.Request) (*http.Response, error) {
	l.requests.Add(1)
	return &http.Response{StatusCode: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"600"}}, Body: http.NoBody}, nil
}

func TestRetryAfter(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	first, second := log.Issue("a.example"), log.Issue("b.example")
	synctest.Test(t, func(t *testing.T) {
		busy := new(busyLog)
		s, err := stapler.New(stapler.Config{
			Logs:            []*proof.Log{log.Identity()},
			RefreshInterval: time.Second,
			HTTPClient:      &http.Client{Transport: busy},
			Logger:          slog.New(slog.DiscardHandler),
		})
		check(t, err)
		defer s.Close()
		check(t, s.Add(&first))
		synctest.Wait()
		asked := busy.requests.Load()

		// Neither a handshake for a new certificate nor the timer brings the next request forward.
		_, err = s.Wrap(serve(second))(asking())
		check(t, err)
		time.Sleep(599 * time.Second)
		if now := busy.requests.Load(); now != asked {
			t.Errorf("the log was asked %d more times", now-asked)
		}

		time.Sleep(3 * time.Second)
		if busy.requests.Load() == asked {
			t.Error("the log was not asked again")
		}
	})
}

func TestProxyIsUsed(t *testing.T) {
	r := newRig(t, logtest.Config{})
	target, err := url.Parse(r.Identity().URL())
	check(t, err)
	var proxied atomic.Int32
	proxy := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(p *httputil.ProxyRequest) { proxied.Add(1); p.SetURL(target) }})
	defer proxy.Close()
	transport := &http.Transport{Proxy: func(*http.Request) (*url.URL, error) { return url.Parse(proxy.URL) }}
	r.visit(r.stapler(stapler.Config{HTTPClient: &http.Client{Transport: transport}}), r.Issue("a.example"), nil)
	if all := r.count(api.PathProofs) + r.count(api.PathRoots) + r.count(api.PathAddChain) + r.count(api.PathConsistency); int(proxied.Load()) != all {
		t.Errorf("%d of %d requests went through the proxy", proxied.Load(), all)
	}
}

func TestManyCertificatesRefreshInBatches(t *testing.T) {
	n := 300
	if testenv.Full() {
		n = 10_000
	}
	r := newRig(t, logtest.Config{})
	var mu sync.Mutex
	var open, most int
	r.spoil(func(w http.ResponseWriter, req *http.Request, log http.Handler) {
		mu.Lock()
		open++
		most = max(most, open)
		mu.Unlock()
		answer := httptest.NewRecorder()
		log.ServeHTTP(answer, req)
		mu.Lock()
		open--
		mu.Unlock()
		w.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(w)
	})
	s := r.stapler(stapler.Config{RefreshInterval: time.Hour})
	for i := range n {
		check(t, s.Add(new(r.Issue(fmt.Sprintf("%d.example", i)))))
	}
	for done := 0; done < n; done += 100 {
		tlstest.Eventually(t, "more staples", func() bool { return len(r.eventsOf(stapler.EventStapled)) >= done+100 })
	}
	asked := r.count(api.PathProofs)
	r.Advance(3 * time.Hour)
	refresh(t, s)
	if got, want := r.count(api.PathProofs)-asked, (n+api.MaxBatch-1)/api.MaxBatch; got != want || r.count(api.PathAddChain) != n || most > 8 {
		t.Errorf("%d requests for proofs, want %d; %d submissions; %d requests at once", got, want, r.count(api.PathAddChain), most)
	}
	for _, status := range s.Certificates() {
		if status.Staples[0].Expiry.Sub(r.Now()) < 3*time.Hour {
			t.Fatalf("%v was not refreshed", status.Names)
		}
	}
}

func TestShortLivedCertificates(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	for range 20 {
		r.visit(s, r.IssueFrom(template("a.example", r.Now().Add(-time.Second), 10*time.Minute), nil), nil)
		r.Advance(8 * time.Minute)
		refresh(t, s)
	}
	r.Advance(2 * time.Hour)
	refresh(t, s)
	wantStates(t, s)
	if r.said("level=") != 0 {
		t.Errorf("the operator was bothered:\n%s", &r.output)
	}
}

func TestUnservedCertificatesAreForgotten(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	pass := func(d time.Duration) {
		refresh(t, s)
		r.Advance(d)
		refresh(t, s)
	}
	r.visit(s, r.Issue("a.example"), nil)
	r.visit(s, r.Issue("quiet.example"), nil)
	r.Advance(time.Minute)
	renewed := r.Issue("a.example")
	r.visit(s, renewed, nil)
	pass(2 * time.Hour)
	wantStates(t, s, stapler.Stapled, stapler.Stapled)
	for range 8 {
		r.visit(s, renewed, nil)
		pass(24 * time.Hour)
	}
	if left := s.Certificates(); len(left) != 1 || !left[0].Leaf.Equal(renewed.Leaf) {
		t.Fatalf("left with %v", left)
	}

	var removed atomic.Bool
	s = r.stapler(stapler.Config{Serving: func(*x509.Certificate) bool { return !removed.Load() }})
	check(t, s.Add(&renewed))
	pass(30 * 24 * time.Hour)
	wantStates(t, s, stapler.Stapled)
	removed.Store(true)
	refresh(t, s)
	wantStates(t, s)
}

func TestSuccessiveStaplersLoseAndLeakNothing(t *testing.T) {
	r := newRig(t, logtest.Config{})
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	s := r.stapler(stapler.Config{HTTPClient: client})
	cert := r.Issue("a.example")
	r.visit(s, cert, nil)
	r.spoil(down)
	r.Advance(time.Hour)
	for i := range 100 {
		next := r.stapler(stapler.Config{HTTPClient: client, Wait: -1, Carrier: x509ext.Carrier(i / 2 % 2)})
		next.Inherit(s)
		if i%3 == 0 { // the new configuration is rejected
			s, next = next, s
		}
		s.Close()
		s = next
		r.visit(s, cert, nil)
	}
	s.Close()
	r.visit(s, cert, nil)
	if s.Refresh(t.Context()) == nil {
		t.Error("a closed stapler refreshed")
	}
}
