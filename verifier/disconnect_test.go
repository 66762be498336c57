package verifier_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"runtime"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/netutil"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// mutualSite serves handler to clients that v accepts, and returns one that presents identity.
func mutualSite(t *testing.T, log *logtest.Log, v *verifier.Verifier, identity *slot, major int, version uint16, handler http.Handler) (*http.Client, string) {
	server := newSlot(log.Issue("127.0.0.1")).serverConfig(log, version)
	server.ClientCAs = log.Roots()
	url := serveTLS(t, &http.Server{Handler: handler, TLSConfig: v.ServerTLSConfig(server)})

	base := baseTransport(log, major)
	base.ForceAttemptHTTP2 = true
	base.TLSClientConfig.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return identity.cert.Load(), nil }
	t.Cleanup(base.CloseIdleConnections)
	return &http.Client{Transport: base}, url
}

// echoStream echoes for as long as the client sends, in the response or after an upgrade.
func echoStream(w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	if r.Header.Get("Upgrade") != "" {
		conn, _, _ := control.Hijack()
		defer conn.Close()
		fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
		_, _ = io.Copy(conn, conn)
		return
	}
	_ = control.EnableFullDuplex()
	for b := make([]byte, 1); control.Flush() == nil; {
		if _, err := io.ReadFull(r.Body, b); err != nil {
			return
		}
		_, _ = w.Write(b)
	}
}

// A stream is an exchange with echoStream that stays open.
type stream struct {
	io.Reader
	io.Writer
	resumed bool
}

type streamKind struct {
	name    string
	major   int
	upgrade bool
}

func streamKinds() []streamKind {
	return []streamKind{{"HTTP/1.1", 1, false}, {"HTTP/2", 2, false}, {"upgrade", 1, true}}
}

func (k streamKind) open(t *testing.T, client *http.Client, url string) stream {
	t.Helper()
	body, send := io.Pipe()
	req := must(http.NewRequest(http.MethodPost, url, body))
	if k.upgrade {
		req = must(http.NewRequest(http.MethodGet, url, nil))
		req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"echo"}}
	}
	resp, err := client.Transport.RoundTrip(req)
	wantErr(t, err)
	t.Cleanup(func() { send.Close(); resp.Body.Close() })
	if resp.ProtoMajor != k.major {
		t.Fatalf("spoke %s", resp.Proto)
	}
	s := stream{Reader: resp.Body, Writer: send, resumed: resp.TLS.DidResume}
	if k.upgrade {
		s.Writer = resp.Body.(io.Writer)
	}
	s.wantAlive(t)
	return s
}

func (s stream) wantAlive(t *testing.T) {
	t.Helper()
	must(s.Write([]byte("x")))
	if _, err := io.ReadFull(s, make([]byte, 1)); err != nil {
		t.Fatalf("the stream is broken: %v", err)
	}
}

func (s stream) awaitEnd(t *testing.T) error {
	t.Helper()
	ended := make(ending, 1)
	go func() {
		_, err := s.Read(make([]byte, 1))
		ended <- err
	}()
	return ended.await(t)
}

// A role connects to echoStream, so that v judges the peer that presents identity.
type role func(t *testing.T, log *logtest.Log, v *verifier.Verifier, identity *slot, major int, version uint16) (*http.Client, string)

func asServer(t *testing.T, log *logtest.Log, v *verifier.Verifier, identity *slot, major int, version uint16) (*http.Client, string) {
	return mutualSite(t, log, v, identity, major, version, http.HandlerFunc(echoStream))
}

func asClient(t *testing.T, log *logtest.Log, v *verifier.Verifier, identity *slot, major int, version uint16) (*http.Client, string) {
	url := serveTLS(t, &http.Server{Handler: http.HandlerFunc(echoStream), TLSConfig: identity.serverConfig(log, version)})
	return newClient(t, v, baseTransport(log, major)), url
}

// openStreams opens one of each kind with a peer, on either side of v and with both versions of
// TLS. Over HTTP/1.1 a second one resumes the session of the first. Those that v dialed come first.
func openStreams(t *testing.T, log *logtest.Log, v *verifier.Verifier, cert tls.Certificate) (all, dialed []stream) {
	for _, connect := range []role{asClient, asServer} {
		dialed = all
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			for _, kind := range streamKinds() {
				client, url := connect(t, log, v, newSlot(cert), kind.major, version)
				first, second := kind.open(t, client, url), kind.open(t, client, url)
				if kind.major == 1 && !second.resumed {
					t.Errorf("%s on %s: the session was not resumed", kind.name, tls.VersionName(version))
				}
				all = append(all, first, second)
			}
		}
	}
	return all, dialed
}

func TestDisconnect(t *testing.T) {
	t.Parallel()
	// These mostly wait, so they all run at once however few cores there are.
	var running sync.WaitGroup
	run := func(name string, released bool, cfg verifier.Config) {
		running.Go(func() { t.Run(name, func(t *testing.T) { testDisconnect(t, released, cfg) }) })
	}
	run("staple and feed", false, verifier.Config{FollowRevocations: true})
	run("fetch and feed", false, verifier.Config{FollowRevocations: true, Fetch: true})
	run("fetch and a log with no feed", true, verifier.Config{FollowRevocations: true, Fetch: true})
	run("fetch alone", false, verifier.Config{Fetch: true})
	running.Wait()
}

func testDisconnect(t *testing.T, released bool, cfg verifier.Config) {
	log, gate := gatedLog(t, nil)
	gate.released.Store(released)
	cfg.Disconnect = true
	cfg.FetchTimeout = patient
	v := newVerifier(t, log, cfg)
	issue := func() tls.Certificate {
		cert := log.Issue("127.0.0.1")
		stapled := log.Staple(cert, x509ext.X509)
		if cfg.Fetch {
			return cert
		}
		return stapled
	}
	good, bad := issue(), issue()
	healthy, _ := openStreams(t, log, v, good)
	revoked, dialed := openStreams(t, log, v, bad)

	log.Advance(aged)
	awaitLapse(t, v, log)
	for _, s := range append(revoked, healthy...) {
		s.wantAlive(t)
	}

	log.Revoke(bad)
	if !cfg.FollowRevocations {
		log.Advance(validFor/2 + time.Minute)
	}
	for i, s := range revoked {
		if err := s.awaitEnd(t); i < len(dialed) {
			wantReason(t, err, verifier.ErrRevoked)
		} else if err == nil {
			t.Error("the stream went on")
		}
	}
	for _, s := range healthy {
		s.wantAlive(t)
	}

	gate.down.Store(true)
	log.Advance(aged)
	for _, s := range healthy {
		if s.awaitEnd(t) == nil {
			t.Error("the stream went on")
		}
	}
}

func TestNothingIsCutWithoutDisconnectOrUnderReportOnly(t *testing.T) {
	t.Parallel()
	log := logtest.New(t, logtest.Config{})
	cert := log.Staple(log.Issue("127.0.0.1"), x509ext.X509)
	var heard failures
	following := newVerifier(t, log, verifier.Config{FollowRevocations: true})
	reporting := newVerifier(t, log, verifier.Config{FollowRevocations: true, Disconnect: true, ReportOnly: true, Report: heard.report})
	unwatched, _ := openStreams(t, log, following, cert)
	reported, _ := openStreams(t, log, reporting, cert)
	watched := watch(t, reporting, cert)

	log.Revoke(cert)
	awaitRevoked(t, following, stateOf(cert))
	const connections = 2*2*5 + 1 // two HTTP/2 streams share one
	tlstest.Eventually(t, "the reports", func() bool { return len(heard.all()) == connections })
	for _, s := range append(unwatched, reported...) {
		s.wantAlive(t)
	}
	watched.wantOpen(t)
}

func TestRequestThatAwaitsItsResponseIsCut(t *testing.T) {
	eachHTTP(t, func(t *testing.T, major int) {
		log := logtest.New(t, logtest.Config{})
		v := newVerifier(t, log, verifier.Config{FollowRevocations: true, Disconnect: true})
		cert := log.Staple(log.Issue("127.0.0.1"), x509ext.X509)
		arrived, ended := make(ending, 1), make(ending, 1)
		url := serveTLS(t, &http.Server{TLSConfig: newSlot(cert).serverConfig(log, 0), Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			arrived <- nil
			<-r.Context().Done()
		})})
		client := newClient(t, v, baseTransport(log, major))
		go func() {
			_, err := echo(client, url, nil)
			ended <- err
		}()
		wantErr(t, arrived.await(t))
		log.Revoke(cert)
		err := ended.await(t)
		wantReason(t, err, verifier.ErrRevoked)
		if errors.Is(err, verifier.ErrNotSent) {
			t.Errorf("the server has read the request, but: %v", err)
		}
	})
}

// The server has renewed its certificate, so no request need be under way when the old one ends.
func TestRequestsLeaveAConnectionBeforeItIsCut(t *testing.T) {
	eachHTTP(t, func(t *testing.T, major int) {
		for _, life := range []time.Duration{time.Hour, 2 * validFor} {
			log := logtest.New(t, logtest.Config{})
			template := &x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 1}}, NotBefore: log.Now().Add(-time.Hour), NotAfter: log.Now().Add(life)}
			s := newSite(t, log, 0, log.Staple(log.IssueFrom(template, nil), x509ext.X509))
			v := newVerifier(t, log, verifier.Config{Disconnect: true})
			client := newClient(t, v, baseTransport(log, major))
			wantGet(t, client, s.url)

			// A server that has nothing better yet costs one new connection, not one for each request.
			log.Advance(min(life, validFor) - 30*time.Second)
			late := newClient(t, v, baseTransport(log, major))
			wantGet(t, late, s.url)
			wantGet(t, late, s.url)
			wantCount(t, "connections", &s.opened, 2)

			s.set(log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
			resp, err := client.Get(s.url + "/slow")
			wantErr(t, err)
			log.Advance(time.Minute)
			tlstest.Eventually(t, "the old connections to close", func() bool { return s.open.Load() <= 1 })
			close(s.finish)
			_, err = io.ReadAll(resp.Body)
			resp.Body.Close()
			wantErr(t, err)
		}
	})
}

func TestNothingIsKeptForAClosedConnection(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{Disconnect: true})
	cert := log.Staple(log.Issue("127.0.0.1"), x509ext.X509)
	for _, connect := range []role{asClient, asServer} {
		for _, major := range []int{1, 2} {
			client, url := connect(t, log, v, newSlot(cert), major, 0)
			wantGet(t, client, url)
			runtime.GC()
			if n := v.Watching(); n != 1 {
				t.Fatalf("%d watches of one connection", n)
			}
			tlstest.Eventually(t, "the watch to stop", func() bool {
				client.CloseIdleConnections()
				runtime.GC()
				return v.Watching() == 0
			})
		}
	}
}

// handshakeOn returns the server's end of a new connection to listener, after the handshake.
func handshakeOn(t *testing.T, listener net.Listener, client, server *tls.Config) *tls.Conn {
	t.Helper()
	near := tls.Client(must(net.Dial("tcp", listener.Addr().String())), client)
	t.Cleanup(func() { near.Close() })
	go func() { _ = near.Handshake() }()
	far := tls.Server(must(listener.Accept()), server)
	wantErr(t, far.Handshake())
	return far
}

func TestWatchOfAClosedSocketDoesNotWaitForTheCollector(t *testing.T) {
	t.Parallel()
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{Disconnect: true})
	cert := log.Staple(log.Issue("127.0.0.1"), x509ext.X509)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	client, base := mutualConfigs(log, 0, newSlot(cert))
	accepted := handshakeOn(t, listener, client, v.ServerTLSConfig(base))

	var dialed net.Conn
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { dialed = info.Conn }}
	web, url := asClient(t, log, v, newSlot(cert), 2, 0)
	resp, err := web.Do(must(http.NewRequestWithContext(httptrace.WithClientTrace(t.Context(), trace), http.MethodGet, url, nil)))
	wantErr(t, err)
	resp.Body.Close()
	if n := v.Watching(); n != 2 {
		t.Fatalf("%d watches of two connections", n)
	}

	accepted.Close()
	tlstest.Eventually(t, "the server's watch alone to stop", func() bool { return v.Watching() == 1 })
	web.CloseIdleConnections()
	tlstest.Eventually(t, "the client's watch to stop", func() bool { return v.Watching() == 0 })
	runtime.KeepAlive(accepted)
	runtime.KeepAlive(dialed)
}

func TestListenerThatHidesItsSockets(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true, Disconnect: true})
	cert := log.Staple(log.Issue("client.example"), x509ext.X509)
	listener := netutil.LimitListener(must(net.Listen("tcp", "127.0.0.1:0")), 2)
	defer listener.Close()
	client, base := mutualConfigs(log, 0, newSlot(cert))
	server := v.ServerTLSConfig(base)
	open := handshakeOn(t, listener, client, server)
	handshakeOn(t, listener, client, server).Close()
	tlstest.Eventually(t, "one watch to stop", func() bool {
		runtime.GC()
		return v.Watching() == 1
	})

	log.Revoke(cert)
	if err := (stream{Reader: open}).awaitEnd(t); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after the revocation: %v", err)
	}
}

// choosing returns a configuration that serves every client with chosen.
func choosing(chosen *tls.Config) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return chosen, nil }}
}

func TestClientThatDisconnectCannotReachIsRefused(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	var heard failures
	v := newVerifier(t, log, verifier.Config{Disconnect: true})
	reporting := newVerifier(t, log, verifier.Config{Disconnect: true, ReportOnly: true, Report: heard.report})
	identity := newSlot(log.Staple(log.Issue("client.example"), x509ext.X509))
	for i, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		client, base := mutualConfigs(log, version, identity)
		replaced := v.ServerTLSConfig(base)
		reloading(replaced)
		for _, server := range []*tls.Config{choosing(v.ServerTLSConfig(base)), replaced} {
			_, err := connect(client, server)
			wantErr(t, err, verifier.ErrCannotDisconnect)
		}

		wantHandshake(t, client, choosing(reporting.ServerTLSConfig(base)), full)
		if all := heard.all(); len(all) != i+1 || !errors.Is(all[i].Err, verifier.ErrCannotDisconnect) {
			t.Errorf("reported %+v", all)
		}
	}
}

func TestDisconnectUnderTheProgramsOwnCallback(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true, Disconnect: true})
	second := newVerifier(t, log, verifier.Config{Disconnect: true})
	cert := log.Staple(log.Issue("client.example"), x509ext.X509)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	client, base := mutualConfigs(log, 0, newSlot(cert))
	tenant := v.ServerTLSConfig(base)

	var conns []*tls.Conn
	for _, server := range []*tls.Config{
		v.ServerTLSConfig(choosing(base)),
		v.ServerTLSConfig(choosing(tenant)),
		{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) { return tenant.GetConfigForClient(hello) }},
		second.ServerTLSConfig(tenant),
	} {
		conns = append(conns, handshakeOn(t, listener, client, server))
	}
	log.Revoke(cert)
	for i, conn := range conns {
		if err := (stream{Reader: conn}).awaitEnd(t); !errors.Is(err, net.ErrClosed) {
			t.Errorf("server %d: %v", i, err)
		}
	}
}

func TestDisconnectWithEveryOtherServerHelper(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true, Disconnect: true})
	cert := log.Staple(log.Issue("client.example"), x509ext.X509)
	identity := log.Issue("127.0.0.1")
	var streams []stream
	for _, other := range serverHelpers(t, log) {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			for _, reloads := range []bool{false, true} {
				base := func() *tls.Config {
					cfg := &tls.Config{Certificates: []tls.Certificate{identity}, ClientCAs: log.Roots(), MaxVersion: version}
					if reloads {
						cfg.NextProtos = []string{"h2"}
						reloading(cfg)
					}
					return cfg
				}
				for _, cfg := range []*tls.Config{other.apply(v.ServerTLSConfig(base())), v.ServerTLSConfig(other.apply(base()))} {
					url := serveTLS(t, &http.Server{Handler: http.HandlerFunc(echoStream), TLSConfig: cfg})
					client := &http.Transport{ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{RootCAs: log.Roots(), Certificates: []tls.Certificate{cert}}}
					streams = append(streams, streamKind{major: 2}.open(t, &http.Client{Transport: client}, url))
				}
			}
		}
	}
	runtime.GC() // must not take an open connection for a closed one
	log.Revoke(cert)
	for _, s := range streams {
		if s.awaitEnd(t) == nil {
			t.Error("the stream went on")
		}
	}
}
