package caddyplugin

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"reflect"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/coder/websocket"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/private"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	anyPeer = "fetch\nsubmit\nfollow_revocations\ndisconnect"

	// keepStreams stops Caddy itself from closing websockets at a reload.
	keepStreams = "stream_close_delay 1h"
)

// An office is a rig whose clients have plain certificates from a CA of their own.
type office struct {
	*rig
	ca      *testca.CA
	backend string
	listed  []x509.RevocationListEntry
}

func newOffice(t *testing.T) *office {
	ca, err := testca.New(time.Now)
	check(t, err)
	backend := newEchoServer(t, nil) // first, or it could take a port that the rig has chosen
	o := &office{rig: newRig(t, ca.Root), ca: ca, backend: backend}
	t.Cleanup(func() {
		check(t, caddy.Stop())
		wantNoVerifiers(t)
	})
	return o
}

func countVerifiers() (n int) {
	verifiers.Range(func(_, _ any) bool {
		n++
		return true
	})
	return n
}

func wantNoVerifiers(t *testing.T) {
	tlstest.Eventually(t, "every verifier to be closed, and every connection forgotten", func() bool {
		runtime.GC()
		left := countVerifiers()
		for range admitted.byLeaf.Range {
			left++
		}
		return left == 0
	})
}

// newEchoServer returns the address of a server that sends back a websocket's messages or a request's body.
func newEchoServer(t *testing.T, config *tls.Config) string {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Upgrade") == "" {
			body, _ := io.ReadAll(req.Body) // the client compares
			_, _ = w.Write(body)
		} else if ws, err := websocket.Accept(w, req, nil); err == nil {
			conn := websocket.NetConn(req.Context(), ws, websocket.MessageBinary)
			defer conn.Close()
			_, _ = io.Copy(conn, conn) // until either side ends it
		}
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	t.Cleanup(server.Close)
	if config == nil {
		server.Start()
	} else {
		server.TLS = config
		server.EnableHTTP2 = true
		server.StartTLS()
	}
	return server.Listener.Addr().String()
}

func (o *office) hire() tls.Certificate {
	cert, err := o.ca.Sign(o.ca.Template("someone@example.org"), nil)
	check(o.t, err)
	return cert
}

// list gives the log a new CRL that also names cert.
func (o *office) list(cert tls.Certificate) {
	o.listed = append(o.listed, x509.RevocationListEntry{SerialNumber: cert.Leaf.SerialNumber, RevocationTime: time.Now()})
	crl, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(int64(len(o.listed))), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour), RevokedCertificateEntries: o.listed,
	}, o.ca.Intermediate, o.ca.IntermediateKey)
	check(o.t, err)
	_, err = logclient.New(o.Identity(), logclient.Config{}).PushCRL(o.t.Context(), bytes.NewReader(crl), []*x509.Certificate{o.ca.Intermediate})
	check(o.t, err)
}

// site returns a proxy that demands client certificates. With no options it has no verifier.
func (o *office) site(name string, options ...string) string {
	auth := "trust_pool file " + tlstest.WritePEM(o.t, "CERTIFICATE", o.ca.Root.Raw)
	if len(options) > 0 {
		auth += fmt.Sprintf("\nverifier ctstaple {\nlog %s\n%s\n}", o.File(), strings.Join(options, "\n"))
	}
	return site(name, fmt.Sprintf("%s {\nclient_auth {\n%s\n}\n}", o.files(o.Issue(name)), auth),
		fmt.Sprintf("reverse_proxy %s {\n%s\n}", o.backend, keepStreams))
}

func (r *rig) clientWith(name string, certs ...tls.Certificate) *tls.Config {
	config := r.client(name)
	config.Certificates = certs
	return config
}

// httpClient reaches Caddy whatever the URL's host.
func (r *rig) httpClient(config *tls.Config) *http.Client {
	client := &http.Client{Transport: &http.Transport{
		TLSClientConfig: config,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, r.addr)
		},
	}}
	r.t.Cleanup(client.CloseIdleConnections)
	return client
}

func (r *rig) openWebsocket(config *tls.Config) net.Conn {
	r.t.Helper()
	options := &websocket.DialOptions{HTTPClient: r.httpClient(config)}
	ws, _, err := websocket.Dial(r.t.Context(), "wss://"+config.ServerName, options) //nolint:bodyclose // the body is the connection
	check(r.t, err)
	r.t.Cleanup(func() { _ = ws.CloseNow() })
	conn := websocket.NetConn(context.Background(), ws, websocket.MessageBinary)
	wantEcho(r.t, conn)
	return conn
}

func wantEcho(t *testing.T, conns ...net.Conn) {
	t.Helper()
	for _, conn := range conns {
		_, err := conn.Write([]byte{0})
		check(t, err)
		_, err = io.ReadFull(conn, make([]byte, 1))
		check(t, err)
	}
}

func wantEnded(t *testing.T, conn net.Conn) {
	t.Helper()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = io.Copy(io.Discard, conn) // any end will do
	}()
	select {
	case <-ended:
	case <-time.After(20 * time.Second):
		t.Fatal("the connection outlived the revocation")
	}
}

func TestClientIsCutOffWhenItsCAListsIt(t *testing.T) {
	o := newOffice(t)
	for name, reloaded := range map[string]string{
		"no reload":      "",
		"same policy":    o.site("b.example", anyPeer),
		"another policy": o.site("b.example", anyPeer, "max_age 1h"),
		"site removed":   o.site("z.example"),
	} {
		t.Log(name)
		o.load("", o.site("a.example", "fetch"), o.site("b.example", anyPeer), o.site("c.example", anyPeer), o.site("d.example"))
		leaver := o.hire()
		toRevoke := []net.Conn{o.openWebsocket(o.clientWith("b.example", leaver)), o.openWebsocket(o.clientWith("c.example", leaver))}
		spared := []net.Conn{
			o.openWebsocket(o.clientWith("a.example", leaver)), o.openWebsocket(o.clientWith("d.example", leaver)),
			o.openWebsocket(o.clientWith("b.example", o.hire())),
		}
		if reloaded != "" {
			o.load("", reloaded)
		}
		runtime.GC() // must not end a watch
		wantEcho(t, toRevoke...)

		o.list(leaver)
		for _, conn := range toRevoke {
			wantEnded(t, conn)
		}
		wantEcho(t, spared...)
		tlstest.Eventually(t, "a refusal", func() bool { return !o.passes(o.clientWith("b.example", leaver)) })
	}
	if !strings.Contains(o.output(), verifier.ErrRevoked.Error()) {
		t.Error("the reason is not in Caddy's log")
	}
}

func TestConnectionIsCutOffBeforeItsFirstRequest(t *testing.T) {
	o := newOffice(t)
	o.load("", o.site("site.example", anyPeer))
	for _, protocol := range []string{"h2", "http/1.1"} {
		cert := o.hire()
		config := o.clientWith("site.example", cert)
		config.NextProtos = []string{protocol}
		config.MaxVersion = tls.VersionTLS12 // so that Dial waits for the verdict
		conn, err := tls.Dial("tcp", o.addr, config)
		check(t, err)
		defer conn.Close()
		o.list(cert)
		wantEnded(t, conn)
		if !strings.Contains(o.output(), cert.Leaf.SerialNumber.Text(16)) {
			t.Errorf("%s: it was not the verifier that ended it", protocol)
		}
	}
}

func TestCurlGetsInAndIsCutOff(t *testing.T) {
	program := testenv.Program(t, "curl")
	o := newOffice(t)
	o.load(o.plugin(), o.site("site.example", anyPeer))
	cert := o.hire()
	chain, key := tlstest.WriteKeyPair(t, cert)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	curl := func(args ...string) *exec.Cmd {
		return exec.CommandContext(ctx, program, append([]string{
			"--disable", "--silent", "--show-error", "--fail", "--noproxy", "*", "--cacert", o.rootFile(), "--cert", chain, "--key", key,
			"--connect-to", "site.example:443:" + o.addr, "https://site.example",
		}, args...)...)
	}
	if out, err := curl("--data", "hello").CombinedOutput(); err != nil || string(out) != "hello" {
		t.Fatalf("%v: %s", err, out)
	}

	ws := curl("--http1.1", "--verbose", "-H", "Connection: Upgrade", "-H", "Upgrade: websocket",
		"-H", "Sec-WebSocket-Version: 13", "-H", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==")
	out, err := ws.StderrPipe()
	check(t, err)
	check(t, ws.Start())
	for lines := bufio.NewScanner(out); !strings.HasPrefix(lines.Text(), "< HTTP/1.1 101"); {
		if !lines.Scan() {
			t.Fatal("the upgrade failed")
		}
	}
	exited := make(chan error, 1)
	go func() { exited <- ws.Wait() }()
	o.load(o.plugin(), o.site("site.example", anyPeer))
	if !o.passes(o.clientWith("site.example", cert)) || len(exited) > 0 {
		t.Fatal("a reload cut the client off")
	}

	o.list(cert)
	if err := <-exited; ctx.Err() != nil {
		t.Fatalf("the websocket outlived the revocation: %v", err)
	}
	if curl().Run() == nil {
		t.Error("the revoked certificate got in again")
	}
}

func TestReloadForgetsNoProofAndNoRevocation(t *testing.T) {
	o := newOffice(t)
	sites := o.site("a.example", anyPeer) + o.site("b.example", anyPeer)
	o.load("", sites)
	plain := o.clientWith("a.example", o.hire())
	cert := o.hire()
	stapled := o.clientWith("a.example", o.Staple(cert, x509ext.X509))
	if !o.passes(plain) || !o.passes(stapled) {
		t.Fatal("a healthy client was refused")
	}
	o.list(cert)
	tlstest.Eventually(t, "a refusal", func() bool { return !o.passes(stapled) })

	o.down.Store(true)
	o.load("", sites)
	if !o.passes(plain) || o.passes(stapled) || o.passes(o.clientWith("a.example", o.hire())) {
		t.Error("with the log down, the verdicts are not those from before the reload")
	}
	if n := countVerifiers(); n != 1 {
		t.Errorf("%d verifiers for one policy", n)
	}
}

// openHTTP3 returns a QUIC connection over which Caddy has answered a request.
func (r *rig) openHTTP3(config *tls.Config) *quic.Conn {
	r.t.Helper()
	config.NextProtos = []string{http3.NextProtoH3}
	conn, err := quic.DialAddr(r.t.Context(), r.addr, config, nil)
	check(r.t, err)
	r.t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
	// An unfinished request keeps the connection open through a reload.
	body, sender := io.Pipe()
	r.t.Cleanup(func() { sender.Close() })
	client := new(http3.Transport).NewClientConn(conn)
	request := func(body io.Reader) error {
		req, err := http.NewRequest(http.MethodPost, "https://"+config.ServerName, body)
		if err != nil {
			return err
		}
		resp, err := client.RoundTrip(req)
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	go func() { _ = request(body) }() // it fails when the connection ends
	_, err = sender.Write([]byte{0})
	check(r.t, err)
	check(r.t, request(nil))
	return conn
}

func TestHTTP3ClientIsCutOff(t *testing.T) {
	o := newOffice(t)
	o.base = strings.Replace(o.base, "grace_period 5s", "", 1)
	for _, reloaded := range []string{"", o.site("z.example")} {
		o.load("", o.site("a.example", "fetch"), o.site("b.example", anyPeer), o.site("c.example", anyPeer))
		leaver := o.hire()
		toRevoke := o.openHTTP3(o.clientWith("b.example", leaver))
		spared := []*quic.Conn{o.openHTTP3(o.clientWith("a.example", leaver)), o.openHTTP3(o.clientWith("b.example", o.hire()))}
		if reloaded != "" {
			check(t, caddy.Load(o.config("", reloaded), true)) // the old server is left draining
		}
		runtime.GC()
		check(t, toRevoke.Context().Err())

		o.list(leaver)
		tlstest.Eventually(t, "the connection to end", func() bool { return toRevoke.Context().Err() != nil })
		closed, ok := errors.AsType[*quic.ApplicationError](context.Cause(toRevoke.Context()))
		if !ok || http3.ErrCode(closed.ErrorCode) != http3.ErrCodeGeneralProtocolError {
			t.Errorf("it ended with %v", context.Cause(toRevoke.Context()))
		}
		for _, conn := range spared {
			check(t, conn.Context().Err())
			check(t, conn.CloseWithError(0, ""))
		}
	}
}

// This fails when a new Caddy sets its HTTP/3 server up differently.
func TestHookedHTTP3ServerIsLikeCaddys(t *testing.T) {
	o := newOffice(t)
	settings := func(globals, options string) map[string]string {
		o.load(globals, o.site("site.example", options))
		app, err := loadApp[*caddyhttp.App](caddy.ActiveContext().App, "http")
		check(t, err)
		h3, err := private.Field[*http3.Server](app.Servers["srv0"], "h3server")
		check(t, err)
		if h3 == nil {
			return nil
		}
		found := make(map[string]string)
		for field, value := range reflect.ValueOf(h3).Elem().Fields() {
			switch {
			case field.Name == "Handler":
				found[field.Name] = fmt.Sprint(value.Interface() == app.Servers["srv0"])
			case field.Name == "TLSConfig": // Caddy's own listener does the handshakes
			case field.Name == "ConnContext" && options == anyPeer:
			case field.IsExported() && !value.IsZero():
				found[field.Name] = fmt.Sprint(value)
			}
		}
		return found
	}
	for _, globals := range []string{"", "servers {\nmax_header_size 1MB\ntimeouts {\nidle 1h\n}\n}", "servers {\nprotocols h1 h2\n}"} {
		if hooked, own := settings(globals, anyPeer), settings(globals, "fetch"); !maps.Equal(hooked, own) {
			t.Errorf("ours has %v, and Caddy's %v", hooked, own)
		}
	}
}

// A hidingWrapper is a listener wrapper whose connections are of its own type.
type hidingWrapper struct{ net.Listener }

func init() { caddy.RegisterModule(hidingWrapper{}) }

func (hidingWrapper) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.listeners.hiding", New: func() caddy.Module { return new(hidingWrapper) }}
}

func (hidingWrapper) WrapListener(l net.Listener) net.Listener { return hidingWrapper{l} }

func (w hidingWrapper) Accept() (net.Conn, error) {
	conn, err := w.Listener.Accept()
	return struct{ net.Conn }{conn}, err
}

func TestConnectionThatCannotBeEndedIsRefused(t *testing.T) {
	o := newOffice(t)
	for wrappers, want := range map[string]bool{`{"wrapper":"hiding"},{"wrapper":"tls"}`: true, `{"wrapper":"hiding"}`: false} {
		config := o.config("", o.site("site.example", anyPeer))
		check(t, o.tryLoad(bytes.Replace(config, []byte(`"srv0":{`), []byte(`"srv0":{"listener_wrappers":[`+wrappers+`],`), 1)))
		conn, err := tls.Dial("tcp", o.addr, o.clientWith("site.example", o.hire()))
		if err == nil {
			conn.Close()
		}
		if (err == nil) != want {
			t.Errorf("%s: %v", wrappers, err)
		}
	}
	if !strings.Contains(o.output(), "listener wrapper hides it") {
		t.Error("Caddy's log does not say why")
	}
}

func TestUpstreamIsCutOff(t *testing.T) {
	o := newOffice(t)
	front := func(name, upstream string, options ...string) string {
		proxy := strings.Replace(o.proxy(upstream, options...), "{\n", "{\n"+keepStreams+"\n", 1)
		return site(name, o.files(o.Issue(name)), proxy)
	}
	healthy := newEchoServer(t, serving(o.Issue("127.0.0.1")))
	for _, reloaded := range []string{"", front("a.example", healthy, anyPeer), o.site("z.example")} {
		cert := o.Issue("127.0.0.1")
		o.load("", front("a.example", newEchoServer(t, serving(cert)), anyPeer), front("b.example", healthy, anyPeer))
		toRevoke := o.openWebsocket(o.client("a.example"))
		spared := o.openWebsocket(o.client("b.example"))
		if reloaded != "" {
			o.load("", reloaded)
		}
		wantEcho(t, toRevoke)
		o.Revoke(cert)
		wantEnded(t, toRevoke)
		wantEcho(t, spared)
		spared.Close()
	}
}

func TestRefusedRequestIsRetriedElsewhere(t *testing.T) {
	r := newRig(t)
	front := r.files(r.Issue("site.example"))
	good := newEchoServer(t, serving(r.Staple(r.Issue("127.0.0.1"), x509ext.X509)))
	bare := newUpstream(t, serving(r.Issue("127.0.0.1")))
	dying := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	dying.TLS = serving(r.Staple(r.Issue("127.0.0.1"), x509ext.X509))
	dying.StartTLS()
	defer dying.Close()

	body := strings.Repeat("order ", 20_000)
	for _, versions := range []string{"versions 1.1", "versions 1.1 2"} {
		// The second may have acted on the request, so that must not be repeated.
		for first, want := range map[string]int{bare.addr: http.StatusOK, dying.Listener.Addr().String(): http.StatusBadGateway} {
			balancing := "{\nlb_policy first\nlb_retries 1\nfail_duration 1m\n"
			r.load("", site("site.example", front, strings.Replace(r.proxy(first+" "+good, versions), "{\n", balancing, 1)))
			resp, err := r.httpClient(r.client("site.example")).Post("https://site.example", "text/plain", strings.NewReader(body))
			check(t, err)
			echoed, err := io.ReadAll(resp.Body)
			resp.Body.Close()
			if resp.StatusCode != want || want == http.StatusOK && (err != nil || string(echoed) != body) {
				t.Errorf("%s: got %s and %d bytes, want %d", versions, resp.Status, len(echoed), want)
			}
			r.load("") // forgets the failure
		}
	}
	if n := bare.requests.Load(); n != 0 {
		t.Errorf("the refused upstream got %d requests", n)
	}
}

func TestHalfCloseReachesTheUpstream(t *testing.T) {
	o := newOffice(t)
	upstream := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, stream, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer conn.Close()
		fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: count\r\n\r\n")
		n, _ := io.Copy(io.Discard, stream) // the client checks the count
		fmt.Fprint(conn, n)
	}))
	upstream.TLS = serving(o.Issue("127.0.0.1"))
	upstream.StartTLS()
	defer upstream.Close()
	o.load("", site("site.example", o.files(o.Issue("site.example")), o.proxy(upstream.Listener.Addr().String(), anyPeer)))

	req, err := http.NewRequest(http.MethodGet, "https://site.example", nil)
	check(t, err)
	req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"count"}}
	resp, err := o.httpClient(o.client("site.example")).Do(req)
	check(t, err)
	defer resp.Body.Close()
	fmt.Fprint(resp.Body.(io.Writer), "hello")
	check(t, resp.Body.(interface{ CloseWrite() error }).CloseWrite())
	if count, err := io.ReadAll(resp.Body); string(count) != "5" {
		t.Errorf("the answer is %q, %v", count, err)
	}
}

// Requests that a reload overtakes find their configuration cleaned up, and must not notice.
func TestUnloadedModulesStillServe(t *testing.T) {
	o := newOffice(t)
	upstream := newEchoServer(t, serving(o.Issue("127.0.0.1")))
	o.load("", site("site.example", o.files(o.Issue("site.example")), o.proxy(upstream, anyPeer)))
	app, err := loadApp[*caddyhttp.App](caddy.ActiveContext().App, "http")
	check(t, err)
	o.load("")
	wantNoVerifiers(t)

	answer := httptest.NewRecorder()
	app.Servers["srv0"].ServeHTTP(answer, httptest.NewRequest(http.MethodPost, "https://site.example", strings.NewReader("late")))
	if answer.Code != http.StatusOK || answer.Body.String() != "late" {
		t.Errorf("got %d, %q", answer.Code, answer.Body)
	}
}

func TestFailedRenewalIsNotLoggedAsARefusal(t *testing.T) {
	o := newOffice(t)
	var down atomic.Bool
	outage := func(log http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if down.Load() {
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			log.ServeHTTP(w, r)
		})
	}
	// Caddy's clock cannot be moved, so this log's proofs arrive nearly due for renewal.
	behind := func() time.Time { return time.Now().Add(-40 * time.Second) }
	late := logtest.New(t, logtest.Config{ValidFor: time.Minute, Now: behind, Roots: []*x509.Certificate{o.ca.Root}, Middleware: outage})
	o.load("", o.site("site.example", "fetch", "log "+late.File()))
	cert := o.hire()
	late.Submit(cert)
	o.openWebsocket(o.clientWith("site.example", cert))

	down.Store(true)
	tlstest.Eventually(t, "a failed renewal", func() bool { return strings.Contains(o.output(), "renewing a proof") })
	if strings.Contains(o.output(), `"refused"`) || !strings.Contains(o.output(), cert.Leaf.SerialNumber.Text(16)) {
		t.Errorf("Caddy logged:\n%s", o.output())
	}
}

func TestReportOnlyEndsNothing(t *testing.T) {
	o := newOffice(t)
	o.load("", o.site("site.example", anyPeer, "report_only"))
	cert := o.hire()
	conn := o.openWebsocket(o.clientWith("site.example", cert))
	o.list(cert)
	tlstest.Eventually(t, "a report", func() bool { return strings.Contains(o.output(), `"refused":false`) })
	wantEcho(t, conn, o.openWebsocket(o.clientWith("site.example", cert)))
}

func TestReportOnlyLogsAClientOnce(t *testing.T) {
	o := newOffice(t)
	o.load("", o.site("site.example", anyPeer, "report_only"))
	reports := func(cert tls.Certificate) int {
		return strings.Count(o.output(), `"serial":"`+cert.Leaf.SerialNumber.Text(16))
	}
	before, after := o.hire(), o.hire()
	o.Revoke(before)
	o.openWebsocket(o.clientWith("site.example", before))
	o.openWebsocket(o.clientWith("site.example", after))

	o.Revoke(after)
	tlstest.Eventually(t, "a report", func() bool { return reports(after) > 0 })
	if reports(before) != 1 || reports(after) != 1 {
		t.Errorf("%d reports of the handshake, and %d of the open connection", reports(before), reports(after))
	}
}

func TestPolicyOnTrialDoesNotStopAnotherFromCutting(t *testing.T) {
	o := newOffice(t)
	trial := fmt.Sprintf("}\nverifier ctstaple {\nlog %s\ndisconnect\nreport_only", o.File())
	o.load("", o.site("site.example", anyPeer, trial))
	cert := o.hire()
	conn := o.openWebsocket(o.clientWith("site.example", cert))
	if n := strings.Count(o.output(), `"refused":false`); n != 1 {
		t.Errorf("the policy on trial has made %d reports", n)
	}
	o.list(cert)
	wantEnded(t, conn)
}

func TestRetryableRefusalKeepsItsCause(t *testing.T) {
	if err := (dialError{verifier.ErrRevoked}); !errors.Is(err, verifier.ErrRevoked) {
		t.Errorf("%v", err)
	}
}

func TestPolicyHasTheSameWordsInJSON(t *testing.T) {
	o := newOffice(t)
	config := string(o.config("", o.site("a.example", anyPeer), site("b.example", o.proxy("127.0.0.1:1", anyPeer))))
	for word := range strings.FieldsSeq(anyPeer) {
		if n := strings.Count(config, `"`+word+`":true`); n != 2 {
			t.Errorf("%s is there %d times", word, n)
		}
	}
}
