package verifier_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A site is an HTTPS server that echoes request bodies. /slow stops halfway until finish is closed.
type site struct {
	*slot
	url                    string
	requests, opened, open atomic.Int64
	finish                 chan struct{}
}

func newSite(t *testing.T, log *logtest.Log, version uint16, cert tls.Certificate) *site {
	s := &site{slot: newSlot(cert), finish: make(chan struct{})}
	s.url = serveTLS(t, &http.Server{Handler: s, TLSConfig: s.serverConfig(log, version), ConnState: func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			s.opened.Add(1)
			s.open.Add(1)
		case http.StateClosed:
			s.open.Add(-1)
		}
	}})
	return s
}

func serveTLS(t *testing.T, server *http.Server) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	server.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.ServeTLS(listener, "", "") })
	t.Cleanup(func() { server.Close(); serving.Wait() })
	return "https://" + listener.Addr().String()
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.requests.Add(1)
	body, _ := io.ReadAll(r.Body)
	switch r.URL.Path {
	case "/redirect":
		http.Redirect(w, r, r.URL.Query().Get("to"), http.StatusFound)
	case "/slow":
		fmt.Fprint(w, "first half, ")
		w.(http.Flusher).Flush()
		select {
		case <-s.finish:
			fmt.Fprint(w, "second half")
		case <-r.Context().Done():
		}
	default:
		_, _ = w.Write(body)
	}
}

func baseTransport(log *logtest.Log, major int) *http.Transport {
	base := &http.Transport{TLSClientConfig: clientConfig(log)}
	base.TLSClientConfig.ServerName = ""
	if major == 1 {
		base.Protocols = new(http.Protocols)
		base.Protocols.SetHTTP1(true)
	}
	return base
}

func newClient(t *testing.T, v *verifier.Verifier, base *http.Transport) *http.Client {
	client := &http.Client{Transport: v.Transport(base), Timeout: time.Minute}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

// A oneShot is a body that net/http cannot replay.
type oneShot struct {
	text   io.Reader
	closes atomic.Int64
}

func (b *oneShot) Read(p []byte) (int, error) {
	if b.closes.Load() > 0 {
		return 0, errors.New("read after close")
	}
	return b.text.Read(p)
}

func (b *oneShot) Close() error { b.closes.Add(1); return nil }

// An answer is how a request travelled.
type answer struct {
	major   int
	resumed bool
}

// echo posts body, which reads "ping", or gets if that is nil.
func echo(client *http.Client, url string, body io.Reader) (answer, error) {
	method, want := http.MethodPost, "ping"
	if body == nil {
		method = http.MethodGet
		want = ""
	}
	resp, err := client.Do(must(http.NewRequest(method, url, body)))
	if err != nil {
		return answer{}, err
	}
	defer resp.Body.Close()
	got, err := io.ReadAll(resp.Body)
	if err == nil && string(got) != want {
		err = fmt.Errorf("the server got %q", got)
	}
	return answer{resp.ProtoMajor, resp.TLS != nil && resp.TLS.DidResume}, err
}

func wantGet(t *testing.T, client *http.Client, url string, want ...error) answer {
	t.Helper()
	got, err := echo(client, url, nil)
	wantErr(t, err, want...)
	return got
}

func wantCount(t *testing.T, what string, got *atomic.Int64, want int64) {
	t.Helper()
	if n := got.Load(); n != want {
		t.Fatalf("%d %s, want %d", n, what, want)
	}
}

func eachHTTP(t *testing.T, f func(t *testing.T, major int)) {
	for _, major := range []int{1, 2} {
		t.Run(fmt.Sprint("HTTP", major), func(t *testing.T) { f(t, major) })
	}
}

func TestPooledConnectionsAreRetired(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		eachHTTP(t, func(t *testing.T, major int) {
			cert := log.Issue("127.0.0.1")
			s := newSite(t, log, version, log.Staple(cert, carrier))
			client := newClient(t, newVerifier(t, log, verifier.Config{}), baseTransport(log, major))
			wantGet(t, client, s.url)
			if got := wantGet(t, client, s.url); got.major != major {
				t.Fatalf("spoke HTTP/%d", got.major)
			}
			wantCount(t, "connections", &s.opened, 1)

			once := &oneShot{text: strings.NewReader("ping")}
			for _, body := range []io.Reader{nil, strings.NewReader("ping"), once} {
				log.Advance(aged)
				s.set(log.Staple(cert, carrier))
				_, err := echo(client, s.url, body)
				wantErr(t, err)
			}
			wantCount(t, "connections", &s.opened, 4)
			tlstest.Eventually(t, "old connections and the body to be closed", func() bool { return s.open.Load() == 1 && once.closes.Load() == 1 })

			log.Advance(aged)
			once = &oneShot{text: strings.NewReader("ping")}
			_, err := echo(client, s.url, once)
			wantErr(t, err, verifier.ErrTooOld)
			wantGet(t, client, s.url, verifier.ErrTooOld)
			tlstest.Eventually(t, "all connections and the body to be closed", func() bool { return s.open.Load() == 0 && once.closes.Load() == 1 })
			wantCount(t, "connections", &s.opened, 6)
			wantCount(t, "requests", &s.requests, 5)

			s.set(log.Staple(cert, carrier))
			wantGet(t, client, s.url)
			tlstest.Eventually(t, "a resumed connection", func() bool { client.CloseIdleConnections(); return wantGet(t, client, s.url).resumed })
		})
	})
}

func TestResponseInFlightIsNotCut(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	eachHTTP(t, func(t *testing.T, major int) {
		cert := log.Issue("127.0.0.1")
		s := newSite(t, log, tls.VersionTLS13, log.Staple(cert, x509ext.X509))
		client := newClient(t, newVerifier(t, log, verifier.Config{}), baseTransport(log, major))
		slow, err := client.Get(s.url + "/slow")
		wantErr(t, err)
		defer slow.Body.Close()

		log.Advance(aged)
		wantGet(t, client, s.url, verifier.ErrTooOld)
		s.set(log.Staple(cert, x509ext.X509))
		wantGet(t, client, s.url)
		wantCount(t, "requests", &s.requests, 2)

		close(s.finish)
		if got, err := io.ReadAll(slow.Body); err != nil || string(got) != "first half, second half" {
			t.Fatalf("got %q, %v", got, err)
		}
		if major == 2 {
			tlstest.Eventually(t, "the drained connection to be closed", func() bool { return s.open.Load() == 1 })
		}
	})
}

func TestRequestThatWaitedForAConnection(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newSite(t, log, tls.VersionTLS13, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
	base := baseTransport(log, 1)
	base.MaxConnsPerHost = 1
	var asked atomic.Int64
	base.Proxy = countingProxy(&asked)
	client := newClient(t, newVerifier(t, log, verifier.Config{}), base)
	slow, err := client.Get(s.url + "/slow")
	wantErr(t, err)
	defer slow.Body.Close()

	waited := make(chan error)
	go func() { _, err := echo(client, s.url, nil); waited <- err }()
	tlstest.Eventually(t, "the second request", func() bool { return asked.Load() == 2 })
	log.Advance(aged)
	close(s.finish)
	must(io.ReadAll(slow.Body))
	wantErr(t, <-waited, verifier.ErrTooOld)
	wantCount(t, "requests", &s.requests, 1)
}

// Proofs age out again and again under a stream of requests that cannot be replayed.
func TestHealthyServerNeverFailsUnderLoad(t *testing.T) {
	eachHTTP(t, func(t *testing.T, major int) {
		log := logtest.New(t, logtest.Config{})
		cert := log.Issue("127.0.0.1")
		s := newSite(t, log, tls.VersionTLS13, log.Staple(cert, x509ext.X509))
		// The verifier's clock moves only once the server has its next staple, and not while a
		// connection with the last one is still being set up: that would be a server hours late.
		var now atomic.Int64
		now.Store(log.Now().UnixNano())
		v := newVerifier(t, log, verifier.Config{Now: func() time.Time { return time.Unix(0, now.Load()) }})
		base := baseTransport(log, major)
		base.MaxIdleConnsPerHost = 16
		base.TLSClientConfig.ClientSessionCache = nil
		client := newClient(t, v, base)

		const workers = 8
		var sent, closed atomic.Int64
		var done [workers]atomic.Int64
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		for i := range workers {
			running.Go(func() {
				for ctx.Err() == nil {
					body := &oneShot{text: strings.NewReader("ping")}
					if _, err := echo(client, s.url, body); err != nil {
						t.Error(err)
					}
					for wait := 0; body.closes.Load() == 0 && wait < 10000; wait++ {
						time.Sleep(time.Millisecond)
					}
					sent.Add(1)
					done[i].Add(1)
					closed.Add(body.closes.Load())
				}
			})
		}
		settle := func() {
			for i := range done {
				n := done[i].Load()
				tlstest.Eventually(t, "a worker", func() bool { return done[i].Load() > n })
			}
		}
		for range 15 {
			log.Advance(validFor - time.Minute)
			now.Store(log.Now().UnixNano())
			s.set(log.Staple(cert, x509ext.X509))
			settle()
			log.Advance(2 * time.Minute)
			now.Store(log.Now().UnixNano())
			s.set(log.Staple(cert, x509ext.X509))
			settle()
		}
		stop()
		running.Wait()
		wantCount(t, "requests", &s.requests, sent.Load())
		wantCount(t, "closed bodies", &closed, sent.Load())
		if n := s.opened.Load(); n < 15 {
			t.Errorf("only %d connections", n)
		}
		tlstest.Eventually(t, "every connection to be closed", func() bool { client.CloseIdleConnections(); return s.open.Load() == 0 })
	})
}

func TestBadServerGetsNoRequestUnderLoad(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	eachHTTP(t, func(t *testing.T, major int) {
		s := newSite(t, log, tls.VersionTLS13, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
		client := newClient(t, newVerifier(t, log, verifier.Config{}), baseTransport(log, major))
		wantGet(t, client, s.url)
		log.Advance(aged)
		var running sync.WaitGroup
		for range 16 {
			running.Go(func() {
				for _, body := range []io.Reader{nil, strings.NewReader("ping"), &oneShot{text: strings.NewReader("ping")}} {
					if _, err := echo(client, s.url, body); !errors.Is(err, verifier.ErrTooOld) {
						t.Errorf("got %v", err)
					}
				}
			})
		}
		running.Wait()
		wantCount(t, "requests", &s.requests, 1)
	})
}

func TestTransportReportOnly(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	eachHTTP(t, func(t *testing.T, major int) {
		var heard failures
		cert := log.Issue("127.0.0.1")
		s := newSite(t, log, tls.VersionTLS13, log.Staple(cert, x509ext.X509))
		client := newClient(t, newVerifier(t, log, verifier.Config{ReportOnly: true, Report: heard.report}), baseTransport(log, major))
		wantGet(t, client, s.url)
		log.Advance(aged)
		s.set(log.Staple(cert, x509ext.X509))
		wantGet(t, client, s.url) // enforcement would have reconnected: nothing to report
		log.Advance(aged)
		for range 3 {
			wantGet(t, client, s.url)
		}
		wantCount(t, "connections", &s.opened, 3)
		all := heard.all()
		if len(all) != 1 || all[0].Host != "127.0.0.1" {
			t.Fatalf("reported %+v", all)
		}
		wantErr(t, all[0].Err, verifier.ErrTooOld)
	})
}
