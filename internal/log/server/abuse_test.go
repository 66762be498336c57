package server

import (
	"bufio"
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// A target is a server with one current certificate.
type target struct {
	*Server
	log *ctlog.Log
	t   *testing.T
	ca  *testca.CA
	id  proof.CertID
}

func (g *target) check(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatal(err)
	}
}

func newTarget(t *testing.T) *target {
	g, dir, logger := &target{t: t}, logdir.Dir(t.TempDir()), slog.New(slog.DiscardHandler)
	var err error
	g.ca, err = testca.New(time.Now)
	g.check(err)
	roots := chain.NewRoots([]*x509.Certificate{g.ca.Root})
	identity, err := dir.Init("https://log.example", roots.Certificates(), time.Hour)
	g.check(err)
	keys, err := dir.Keys()
	g.check(err)
	st, err := embedded.Open(vfs.NewMem(), "data", logger)
	g.check(err)
	cfg := Config{Roots: func() *chain.Roots { return roots }, Logger: logger, Metrics: prometheus.NewRegistry()}
	cfg.Log, err = ctlog.Open(t.Context(), ctlog.Config{Identity: identity, Keys: keys, Store: st, Anchor: logdir.NewAnchor(dir.AnchorFile(), identity), Logger: logger})
	g.check(err)
	cfg.CRLs, err = crlwatch.Open(t.Context(), crlwatch.Config{Log: cfg.Log, Store: st, Roots: cfg.Roots, Upgraded: func() bool { return true }, Logger: logger, Metrics: cfg.Metrics})
	g.check(err)
	t.Cleanup(func() { cfg.CRLs.Close(); cfg.Log.Close(); g.check(st.Close()) })
	g.Server = New(cfg)
	g.log = cfg.Log

	cert, err := g.ca.Sign(g.ca.Template("www.example.com"), nil)
	g.check(err)
	g.id, err = proof.NewCertID(cert.Leaf, g.ca.Intermediate)
	g.check(err)
	g.want(http.StatusOK, jsonCall(api.PathAddChain, api.AddChain{Chain: cert.Certificate}))
	return g
}

func jsonCall[In any](path string, in In) *http.Request {
	body, _ := json.Marshal(in) // plain structs
	return httptest.NewRequest(http.MethodPost, path, bytes.NewReader(body))
}

func getCall(path string) *http.Request { return httptest.NewRequest(http.MethodGet, path, nil) }

// chainOf returns a new certificate with n names.
func (g *target) chainOf(n int) api.AddChain {
	var all []string
	for i := range n {
		all = append(all, fmt.Sprintf("host%d.example.com", i))
	}
	cert, err := g.ca.Sign(g.ca.Template(all...), nil)
	if err != nil {
		g.t.Error(err)
	}
	return api.AddChain{Chain: cert.Certificate}
}

func (g *target) call(r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	g.ServeHTTP(w, r)
	if overloaded := w.Code == http.StatusTooManyRequests || w.Code == http.StatusServiceUnavailable; overloaded && w.Header().Get("Retry-After") == "" {
		g.t.Errorf("%s: %d with no Retry-After", r.URL.Path, w.Code)
	}
	return w
}

func (g *target) want(status int, r *http.Request) string {
	g.t.Helper()
	w := g.call(r)
	if w.Code != status {
		g.t.Fatalf("%s: %d %.200s; want %d", r.URL.Path, w.Code, w.Body, status)
	}
	return w.Body.String()
}

func (g *target) wantStaple() {
	g.t.Helper()
	if body := g.want(http.StatusOK, jsonCall(api.PathProofs, api.ProofsRequest{IDs: []proof.CertID{g.id}})); !strings.Contains(body, `"currency"`) {
		g.t.Fatalf("no proof of currency: %s", body)
	}
}

func (g *target) await(what string, done func() bool) {
	g.t.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(start) > time.Minute {
			g.t.Fatalf("waited in vain for %s", what)
		}
	}
}

type endless byte

func (b endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(b)
	}
	return len(p), nil
}

func TestLimitsRefuseCheaply(t *testing.T) {
	g := newTarget(t)
	leaf := g.chainOf(1).Chain
	batch := func(n int) *http.Request {
		return jsonCall(api.PathProofs, api.ProofsRequest{IDs: slices.Repeat([]proof.CertID{g.id}, n)})
	}
	leaves := func(n int) *http.Request {
		return getCall(api.PathLeaves + "?tree_size=1" + strings.Repeat("&index=0", n))
	}
	chainOf := func(n int) *http.Request {
		return jsonCall(api.PathAddChain, api.AddChain{Chain: append(leaf[:1:1], slices.Repeat(leaf[1:], n-1)...)})
	}
	post := func(path string, body io.Reader) *http.Request {
		return httptest.NewRequest(http.MethodPost, path, body)
	}
	declared := post(api.PathCRL, endless(0))
	declared.ContentLength = 1 << 40

	for name, c := range map[string]struct {
		at, past *http.Request
		status   int
		says     string
	}{
		"batch":       {batch(api.MaxBatch), batch(api.MaxBatch + 1), 413, "256"},
		"leaves":      {leaves(api.MaxLeaves), leaves(api.MaxLeaves + 1), 413, "32"},
		"chain":       {chainOf(chain.MaxLength), chainOf(chain.MaxLength + 1), 413, "16"},
		"names":       {jsonCall(api.PathAddChain, g.chainOf(tbs.MaxNames)), jsonCall(api.PathAddChain, g.chainOf(tbs.MaxNames+1)), 400, "2048"},
		"certificate": {nil, jsonCall(api.PathAddChain, api.AddChain{Chain: [][]byte{make([]byte, chain.MaxCertificate+1)}}), 413, "131072"},
		"name":        {nil, getCall(api.PathLookup + "?name=" + strings.Repeat("a", names.MaxLength+1)), 400, "name"},
		"body":        {post(api.PathProofs, io.MultiReader(io.LimitReader(endless(' '), api.MaxRequest-2), strings.NewReader("{}"))), post(api.PathProofs, endless(' ')), 413, "524288"},
		"elements":    {nil, post(api.PathAddChain, strings.NewReader(`{"chain":[`+strings.Repeat(`"",`, 170_000)+`""]}`)), 413, "too many parts"},
		"nesting":     {nil, post(api.PathRevoke, io.LimitReader(endless('['), api.MaxRequest)), 400, "JSON"},
		"CRL":         {nil, declared, 413, "MiB"},
		"number":      {getCall(api.PathEntries + "?start=0&end=9223372036854775807"), getCall(api.PathEntries + "?start=0&end=18446744073709551615"), 400, "whole number"},
	} {
		if c.at != nil {
			g.want(http.StatusOK, c.at)
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		body := g.want(c.status, c.past)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; !strings.Contains(body, c.says) || used > 8<<20 {
			t.Errorf("%s: %d bytes allocated for %.200s", name, used, body)
		}
	}
	g.wantStaple()
}

func (g *target) floods() map[*serving.Lane]func() *http.Request {
	submission := g.chainOf(1)
	head, err := g.log.Head()
	g.check(err)
	return map[*serving.Lane]func() *http.Request{
		g.lanes.presented:   func() *http.Request { return jsonCall(api.PathHead, api.Head{Head: head.Bytes()}) },
		g.lanes.absence:     func() *http.Request { return getCall(api.PathAbsence + "?id=" + proof.CertID{1}.String()) },
		g.lanes.bulk:        func() *http.Request { return getCall(api.PathLookup + "?name=example.com&subdomains=true") },
		g.lanes.submissions: func() *http.Request { return jsonCall(api.PathAddChain, submission) },
	}
}

// With every worker of the other lanes taken for good and their queues full, staples still flow.
func TestFullLanesLeaveRoomForStaples(t *testing.T) {
	g := newTarget(t)
	for l, next := range g.floods() {
		for range runtime.GOMAXPROCS(0) {
			go l.Work(t.Context(), flooder(), func() error { //nolint:errcheck // those that get no turn are refused
				<-t.Context().Done()
				return nil
			})
		}
		g.await("the turns to be taken", func() bool { return l.Computing() > 0 })
		fill(l.Admitted, flooder())
		g.want(http.StatusTooManyRequests, next())
	}
	g.wantStaple()
	g.want(http.StatusOK, getCall(api.PathHead))
	g.want(http.StatusOK, getCall("/readyz"))
	g.want(http.StatusBadRequest, jsonCall(api.PathRevoke, api.Revoke{})) // judged, not turned away
}

func TestStaplesDuringAFlood(t *testing.T) {
	g := newTarget(t)
	g.want(http.StatusOK, jsonCall(api.PathAddChain, g.chainOf(api.MaxPage)))
	floods := g.floods()
	floods[g.lanes.submissions] = func() *http.Request { return jsonCall(api.PathAddChain, g.chainOf(1)) }
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	for _, next := range floods {
		for range 48 {
			wg.Go(func() {
				for ctx.Err() == nil {
					if w := g.call(next()); w.Code != http.StatusOK && w.Code != http.StatusTooManyRequests {
						t.Errorf("in a flood: %d %s", w.Code, w.Body)
						return
					}
					time.Sleep(time.Millisecond)
				}
			})
		}
	}
	g.await("the flood to be refused", func() bool {
		g.wantStaple()
		metrics := g.want(http.StatusOK, getCall("/metrics"))
		return strings.Contains(metrics, `code="429",route="GET `+api.PathLookup) && g.log.Stats().Size > 100
	})
}

func TestStalledBodiesCrowdNothingOut(t *testing.T) {
	g := newTarget(t)
	var wg sync.WaitGroup
	var senders []*io.PipeWriter
	stall := func(path string, sent int) {
		r, w := io.Pipe()
		senders = append(senders, w)
		wg.Go(func() { g.call(httptest.NewRequest(http.MethodPost, path, r)); r.Close() })
		_, _ = w.Write(make([]byte, sent)) // it fails if the request is refused
	}
	for range g.lanes.revocations.Admitted.Limit() + 1 {
		stall(api.PathRevoke, 1)
	}
	g.want(http.StatusBadRequest, jsonCall(api.PathRevoke, api.Revoke{})) // judged, not turned away

	laneMemory := g.lanes.staples.Memory.Limit()
	for range laneMemory / (api.MaxRequest / 2) {
		stall(api.PathProofs, api.MaxRequest)
	}
	g.await("the excess to be refused", func() bool { return g.lanes.staples.Memory.InUse() <= laneMemory })
	g.want(http.StatusTooManyRequests, httptest.NewRequest(http.MethodPost, api.PathProofs, io.LimitReader(endless(' '), api.MaxRequest)))
	g.want(http.StatusOK, jsonCall(api.PathProofs, api.ProofsRequest{IDs: make([]proof.CertID, api.MaxBatch)}))

	for _, w := range senders {
		w.Close()
	}
	wg.Wait()
	for _, l := range []*serving.Lane{g.lanes.revocations, g.lanes.staples} {
		if l.Memory.InUse() != 0 || l.Admitted.InUse()+l.Reading.InUse() != 0 {
			t.Errorf("a lane still holds %d bytes and %d places", l.Memory.InUse(), l.Admitted.InUse()+l.Reading.InUse())
		}
	}
}

// onePipe is a listener with one connection, on which time can be simulated.
type onePipe struct {
	net.Listener
	conn net.Conn
}

func (l *onePipe) Close() error { return nil }

func (l *onePipe) Accept() (conn net.Conn, err error) {
	conn, l.conn = l.conn, nil
	if conn == nil {
		err = net.ErrClosed
	}
	return conn, err
}

func TestSlowBodiesAndReadersTimeOut(t *testing.T) {
	g := newTarget(t)
	connect := func(request string) net.Conn {
		client, server := net.Pipe()
		_ = http.Serve(&onePipe{conn: server}, g) // returns at once, and leaves the connection served
		_, _ = io.WriteString(client, request)
		return client
	}
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		sender := connect("POST " + api.PathProofs + " HTTP/1.1\r\nHost: log\r\nContent-Length: 99\r\n\r\n{")
		defer sender.Close()
		if status, _ := bufio.NewReader(sender).ReadString('\n'); !strings.Contains(status, "400") || time.Since(start) != 15*time.Second {
			t.Errorf("a slow sender got %q after %v", status, time.Since(start))
		}

		reader := connect("GET " + api.PathRoots + " HTTP/1.1\r\nHost: log\r\n\r\n")
		defer reader.Close()
		time.Sleep(31 * time.Second)
		if n, err := reader.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("a slow reader was waited for: %d, %v", n, err)
		}
	})
}

func TestClientBoundsWhatItReads(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusBadRequest} {
		const offered = 8 * api.MaxResponse
		sent := make(chan int64, 1)
		log := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			n, _ := io.CopyN(w, endless(' '), offered)
			sent <- n
		}))
		if _, err := (&api.Client{URL: log.URL}).Head(t.Context()); err == nil || <-sent == offered {
			t.Errorf("the client read all of an endless answer with status %d: %v", status, err)
		}
		log.Close()
	}
}
