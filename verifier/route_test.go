package verifier_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// countingProxy counts the requests that look for a connection, and sends them direct.
func countingProxy(asked *atomic.Int64) func(*http.Request) (*url.URL, error) {
	return func(*http.Request) (*url.URL, error) { asked.Add(1); return nil, nil }
}

func tunnel(tunnels *atomic.Int64) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		server := must(net.Dial("tcp", r.Host))
		defer server.Close()
		client, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer client.Close()
		tunnels.Add(1)
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(server, client); server.Close() }()
		_, _ = io.Copy(client, server)
	}
}

func TestThroughProxies(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	var tunnels atomic.Int64
	plain := httptest.NewServer(tunnel(&tunnels))
	defer plain.Close()
	// The proxy has no staple, and the same host as the servers behind it.
	secure := &http.Server{Handler: tunnel(&tunnels), TLSConfig: newSlot(log.Issue("127.0.0.1")).serverConfig(log, 0), Protocols: baseTransport(log, 1).Protocols}
	for _, proxy := range []string{plain.URL, serveTLS(t, secure)} {
		eachHTTP(t, func(t *testing.T, major int) {
			tunnels.Store(0)
			cert := log.Issue("127.0.0.1")
			s := newSite(t, log, tls.VersionTLS13, cert)
			base := baseTransport(log, major)
			base.Proxy, base.ForceAttemptHTTP2 = http.ProxyURL(must(url.Parse(proxy))), true
			client := newClient(t, newVerifier(t, log, verifier.Config{}), base)
			wantGet(t, client, s.url, verifier.ErrNoStaple)
			for range 2 {
				s.set(log.Staple(cert, x509ext.X509))
				if got := wantGet(t, client, s.url); got.major != major {
					t.Fatalf("spoke HTTP/%d", got.major)
				}
				log.Advance(aged)
			}
			wantGet(t, client, s.url, verifier.ErrTooOld)
			wantCount(t, "tunnels", &tunnels, 4)
			wantCount(t, "requests", &s.requests, 2)
		})
	}
}

func TestProxyThatOffersHTTP2StillWorks(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	proxy := serveTLS(t, &http.Server{Handler: tunnel(new(atomic.Int64)), TLSConfig: newSlot(log.Issue("127.0.0.1")).serverConfig(log, 0)})
	base := baseTransport(log, 2)
	base.Proxy = http.ProxyURL(must(url.Parse(proxy)))
	wantGet(t, newClient(t, newVerifier(t, log, verifier.Config{}), base), newSite(t, log, 0, log.Staple(log.Issue("127.0.0.1"), x509ext.X509)).url)
}

func TestRedirects(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	good := newSite(t, log, 0, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
	bad := newSite(t, log, 0, log.Issue("127.0.0.1"))
	plain := httptest.NewServer(good)
	defer plain.Close()
	client := newClient(t, newVerifier(t, log, verifier.Config{}), baseTransport(log, 2))
	for _, from := range []string{good.url, plain.URL} {
		wantGet(t, client, from+"/redirect?to="+good.url)
		wantGet(t, client, from+"/redirect?to="+bad.url, verifier.ErrNoStaple)
	}
	wantCount(t, "requests", &bad.requests, 0)
}

func dialTo(s *site) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, strings.TrimPrefix(s.url, "https://"))
	}
}

func TestTransportHosts(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newSite(t, log, 0, log.Issue(host, "bad"+host, "xn--bcher-kva.example", "127.0.0.1", "127.0.0.2"))
	v := newVerifier(t, log, verifier.Config{Hosts: []string{host, "xn--bcher-kva.example", "127.0.0.1"}})
	base := baseTransport(log, 1) // net/http's HTTP/2 redials for ever on a host in full-width letters
	base.DialContext = dialTo(s)
	client := newClient(t, v, base)
	for _, name := range []string{host, "SITE.example.:8443", "ｓite.example", "bücher.example", "127.0.0.1", "[::ffff:127.0.0.1]"} {
		wantGet(t, client, "https://"+name, verifier.ErrNoStaple)
	}
	wantGet(t, client, "https://bad"+host)
	wantGet(t, client, "https://127.0.0.2")

	base.TLSClientConfig.ServerName = host
	wantGet(t, newClient(t, v, base), "https://127.0.0.2", verifier.ErrNoStaple)
}

func TestTransportsOfEveryKind(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{})
	for name, change := range map[string]func(*http.Transport){
		"TLS dialer": func(base *http.Transport) {
			cfg := base.TLSClientConfig.Clone()
			cfg.NextProtos = []string{"h2"}
			cfg.ClientSessionCache = nil
			base.DialTLSContext = (&tls.Dialer{Config: cfg}).DialContext
		},
		"x/net/http2":       func(base *http.Transport) { must(http2.ConfigureTransports(base)) }, //nolint:staticcheck // programs still use it
		"no keep-alives":    func(base *http.Transport) { base.DisableKeepAlives = true },
		"one connection":    func(base *http.Transport) { base.MaxConnsPerHost = 1 },
		"enforcing already": func(base *http.Transport) { base.TLSClientConfig = v.TLSConfig(base.TLSClientConfig) },
	} {
		t.Run(name, func(t *testing.T) {
			cert := log.Issue("127.0.0.1")
			s := newSite(t, log, 0, cert)
			base := baseTransport(log, 2)
			change(base)
			client := newClient(t, v, base)
			wantGet(t, client, s.url, verifier.ErrNoStaple)
			for range 2 {
				s.set(log.Staple(cert, x509ext.X509))
				if got, err := echo(client, s.url, &oneShot{text: strings.NewReader("ping")}); err != nil || got.major != 2 {
					t.Fatalf("HTTP/%d, %v", got.major, err)
				}
				log.Advance(aged)
			}
			wantGet(t, client, s.url, verifier.ErrTooOld)
			wantCount(t, "requests", &s.requests, 2)
		})
	}
}

func TestDialerThatHidesTLS(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newSite(t, log, 0, log.Staple(log.Issue(host), x509ext.X509))
	base := &http.Transport{DialTLSContext: func(_ context.Context, network, addr string) (net.Conn, error) {
		conn, err := tls.Dial(network, addr, clientConfig(log))
		return struct{ net.Conn }{conn}, err
	}}
	wantGet(t, newClient(t, newVerifier(t, log, verifier.Config{}), base), s.url, verifier.ErrNoChain)
	wantCount(t, "requests", &s.requests, 0)
}

// A dialer may make requests of its own with the context that it is given, as DNS over HTTPS does.
func TestCallersTraceAndNestedRequests(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newSite(t, log, 0, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
	resolver := newSite(t, log, 0, log.Issue("127.0.0.1"))
	inner := &http.Client{Transport: baseTransport(log, 1)}
	defer inner.CloseIdleConnections()
	base := baseTransport(log, 2)
	base.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		resp, err := inner.Do(must(http.NewRequestWithContext(ctx, http.MethodGet, resolver.url, nil)))
		if err != nil {
			return nil, err
		}
		resp.Body.Close()
		return dialTo(s)(ctx, network, addr)
	}
	var traced atomic.Int64
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { traced.Add(1) }})
	req := must(http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil))
	resp, err := newClient(t, newVerifier(t, log, verifier.Config{}), base).Transport.RoundTrip(req)
	wantErr(t, err)
	resp.Body.Close()
	if resp.Request != req {
		t.Error("the response does not name the caller's request")
	}
	wantCount(t, "traced connections", &traced, 2)
}

func TestNilBaseValidatesChains(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newSite(t, log, 0, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
	if _, err := echo(newClient(t, newVerifier(t, log, verifier.Config{}), nil), s.url, nil); err == nil || !strings.Contains(err.Error(), "x509") {
		t.Errorf("got %v", err)
	}
}

// A request is let through, and another retires the connection before the first has opened its stream.
func TestConnectionRetiredUnderARequest(t *testing.T) {
	t.Run("another in the pool", func(t *testing.T) { retireUnderARequest(t, false) })
	t.Run("none in the pool", func(t *testing.T) { retireUnderARequest(t, true) })
}

func retireUnderARequest(t *testing.T, emptyPool bool) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Issue("127.0.0.1")
	s := newSite(t, log, 0, log.Staple(cert, x509ext.X509))
	client := newClient(t, newVerifier(t, log, verifier.Config{}), baseTransport(log, 2))
	wantGet(t, client, s.url)

	overtake := sync.OnceFunc(func() {
		log.Advance(aged)
		s.set(log.Staple(cert, x509ext.X509))
		wantGet(t, client, s.url)
		if emptyPool {
			tlstest.Eventually(t, "the new connection to be closed", func() bool { client.CloseIdleConnections(); return s.open.Load() == 1 })
		}
	})
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { overtake() }})
	body := &oneShot{text: strings.NewReader("ping")}
	resp, err := client.Do(must(http.NewRequestWithContext(ctx, http.MethodPost, s.url, body)))
	wantErr(t, err)
	defer resp.Body.Close()
	if got := must(io.ReadAll(resp.Body)); string(got) != "ping" {
		t.Errorf("the server got %q", got)
	}
	tlstest.Eventually(t, "the old connection and the body to be closed", func() bool { return s.open.Load() == 1 && body.closes.Load() == 1 })
	wantCount(t, "requests", &s.requests, 3)
}

func TestNoRequestQueuesInsideAConnection(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := &site{slot: newSlot(log.Staple(log.Issue("127.0.0.1"), x509ext.X509))}
	s.url = serveTLS(t, &http.Server{Handler: s, TLSConfig: s.serverConfig(log, 0), HTTP2: &http.HTTP2Config{MaxConcurrentStreams: 1}})
	base := baseTransport(log, 2)
	base.HTTP2 = &http.HTTP2Config{StrictMaxConcurrentRequests: true}
	client := newClient(t, newVerifier(t, log, verifier.Config{}), base)
	slow, err := client.Get(s.url + "/slow")
	wantErr(t, err)
	defer slow.Body.Close()
	wantGet(t, client, s.url)
	if !base.HTTP2.StrictMaxConcurrentRequests {
		t.Error("base was changed")
	}
}

func TestAgedSessionUnderAServerNameOutsideHosts(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert, base := log.Issue(host), baseTransport(log, 2)
	base.TLSClientConfig.ServerName = host
	s, client := newSite(t, log, 0, cert), newClient(t, newVerifier(t, log, verifier.Config{Hosts: []string{"127.0.0.1"}}), base)
	for range 2 {
		s.set(log.Staple(cert, x509ext.X509))
		wantGet(t, client, s.url)
		log.Advance(aged)
	}
}

func TestSpareConnectionFromBeforeTheFirstStaple(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert, base := log.Issue("127.0.0.1"), baseTransport(log, 2)
	s := newSite(t, log, 0, cert)
	// The first request gives up, and its dial goes on to fill the one place in the pool.
	ctx, cancel := context.WithCancel(t.Context())
	gaveUp, shaken := make(chan struct{}), make(chan struct{})
	base.MaxConnsPerHost = 1
	base.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		cancel()
		<-gaveUp
		return dialTo(s)(ctx, network, addr)
	}
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{TLSHandshakeDone: func(tls.ConnectionState, error) { close(shaken) }})
	client := newClient(t, newVerifier(t, log, verifier.Config{}), base)
	if resp, err := client.Do(must(http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil))); err == nil {
		resp.Body.Close()
		t.Fatal("a cancelled request succeeded")
	}
	close(gaveUp)
	<-shaken
	s.set(log.Staple(cert, x509ext.X509))
	wantGet(t, client, s.url)
}

func TestNothingIsSentWhenHTTP2IsOfferedButNotSpoken(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	server, base := newSlot(log.Issue("127.0.0.1")).serverConfig(log, 0), baseTransport(log, 2)
	server.NextProtos = []string{"h2"}
	base.TLSClientConfig.NextProtos = []string{"h2"}
	base.TLSNextProto = map[string]func(string, *tls.Conn) http.RoundTripper{}
	listener, received := must(tls.Listen("tcp", "127.0.0.1:0", server)), make(chan []byte)
	defer listener.Close()
	go func() {
		data, _ := io.ReadAll(must(listener.Accept()))
		received <- data
	}()
	longerThanTheWriteBuffer := "https://" + listener.Addr().String() + "/" + strings.Repeat("x", 5000)
	wantGet(t, newClient(t, newVerifier(t, log, verifier.Config{}), base), longerThanTheWriteBuffer, verifier.ErrNoStaple)
	if data := <-received; len(data) > 0 {
		t.Errorf("the server read %d bytes", len(data))
	}
}

func TestReportOnlyKeepsAConnectionThatWasNeverGood(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s, base := newSite(t, log, 0, log.Staple(log.Issue("127.0.0.1"), x509ext.X509)), baseTransport(log, 2)
	log.Advance(aged)
	base.MaxConnsPerHost = 1
	client := newClient(t, newVerifier(t, log, verifier.Config{ReportOnly: true, Report: func(verifier.Failure) {}}), base)
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() {
			if _, err := echo(client, s.url, nil); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	wantCount(t, "connections", &s.opened, 1)
}
