package verifier_test

import (
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func configuredBase(log *logtest.Log) (*http.Transport, *http2.Transport) { //nolint:staticcheck // programs still use it
	base := baseTransport(log, 2)
	return base, must(http2.ConfigureTransports(base)) //nolint:staticcheck // programs still use it
}

func TestConfiguredBaseKeepsItsOwnConnections(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Issue("127.0.0.1")
	s := newSite(t, log, 0, log.Staple(cert, x509ext.X509))
	base, _ := configuredBase(log)
	defer base.CloseIdleConnections()
	plain, enforcing := &http.Client{Transport: base}, newClient(t, newVerifier(t, log, verifier.Config{}), base)
	wantGet(t, plain, s.url)
	if got := wantGet(t, enforcing, s.url); got.major != 2 {
		t.Fatalf("spoke HTTP/%d", got.major)
	}
	wantCount(t, "connections", &s.opened, 2)

	log.Advance(aged)
	s.set(log.Staple(cert, x509ext.X509))
	wantGet(t, enforcing, s.url)
	tlstest.Eventually(t, "its connections to close", func() bool { enforcing.CloseIdleConnections(); return s.open.Load() == 1 })
	wantGet(t, plain, s.url)
	wantCount(t, "connections", &s.opened, 3)
}

// oneStreamSite makes each HTTP/2 request in flight take a connection of its own.
func oneStreamSite(t *testing.T, log *logtest.Log, cert tls.Certificate) *site {
	s := &site{slot: newSlot(cert), finish: make(chan struct{})}
	s.url = serveTLS(t, &http.Server{Handler: s, TLSConfig: s.serverConfig(log, 0), HTTP2: &http.HTTP2Config{MaxConcurrentStreams: 1}})
	return s
}

func TestNoRequestQueuesInsideAConfiguredBasesConnection(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := oneStreamSite(t, log, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
	base, h2 := configuredBase(log)
	h2.StrictMaxConcurrentStreams = true //nolint:staticcheck // programs still use it
	client := newClient(t, newVerifier(t, log, verifier.Config{}), base)
	slow, err := client.Get(s.url + "/slow")
	wantErr(t, err)
	defer slow.Body.Close()
	wantGet(t, client, s.url)
}

func TestHealthyServerWithManyAgedConnections(t *testing.T) {
	const connections = 150
	log := logtest.New(t, logtest.Config{})
	eachHTTP(t, func(t *testing.T, major int) {
		cert := log.Issue("127.0.0.1")
		s := oneStreamSite(t, log, log.Staple(cert, x509ext.X509))
		base := baseTransport(log, major)
		if major == 1 {
			base.MaxIdleConnsPerHost = connections
		}
		client := newClient(t, newVerifier(t, log, verifier.Config{}), base)
		var bodies []io.ReadCloser
		for range connections {
			bodies = append(bodies, must(client.Get(s.url+"/slow")).Body) //nolint:bodyclose // below
		}
		close(s.finish)
		for _, body := range bodies {
			must(io.ReadAll(body))
			body.Close()
		}

		log.Advance(aged)
		s.set(log.Staple(cert, x509ext.X509))
		_, err := echo(client, s.url, &oneShot{text: strings.NewReader("ping")})
		wantErr(t, err)
	})
}

func TestBaseThatAsksForHTTP1(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newSite(t, log, 0, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
	base := baseTransport(log, 2)
	base.TLSClientConfig.NextProtos = []string{"http/1.1"}
	if got := wantGet(t, newClient(t, newVerifier(t, log, verifier.Config{}), base), s.url); got.major != 1 {
		t.Errorf("spoke HTTP/%d", got.major)
	}
}

// The base speaks only HTTP/1.1, so an upgrade that works with it must work with the copy.
func TestUpgradeWhereHTTP2WasAdded(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newSite(t, log, 0, log.Staple(log.Issue("127.0.0.1"), x509ext.X509))
	client := newClient(t, newVerifier(t, log, verifier.Config{}), baseTransport(log, 2))
	req := must(http.NewRequest(http.MethodPost, s.url, nil))
	req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"SPDY/3.1"}}
	resp, err := client.Do(req)
	wantErr(t, err)
	resp.Body.Close()

	log.Advance(aged)
	_, err = client.Do(req) //nolint:bodyclose // it fails
	wantErr(t, err, verifier.ErrTooOld)
}

func TestNotSentIsSaidOnlyOfRequestsThatWereNot(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Issue("127.0.0.1")
	eachHTTP(t, func(t *testing.T, major int) {
		s := newSite(t, log, 0, cert)
		_, err := echo(newClient(t, newVerifier(t, log, verifier.Config{}), baseTransport(log, major)), s.url, strings.NewReader("ping"))
		if !errors.Is(err, verifier.ErrNotSent) {
			t.Errorf("got %v", err)
		}
	})

	// The server reads the second request and hangs up, so net/http repeats it on a new connection.
	identity := newSlot(log.Staple(cert, x509ext.X509))
	var requests atomic.Int64
	url := serveTLS(t, &http.Server{TLSConfig: identity.serverConfig(log, 0), Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		if requests.Add(1) == 2 {
			identity.set(cert)
			panic(http.ErrAbortHandler)
		}
	})})
	base := baseTransport(log, 1)
	base.TLSClientConfig.ClientSessionCache = nil
	client := newClient(t, newVerifier(t, log, verifier.Config{}), base)
	wantGet(t, client, url)
	_, err := echo(client, url, nil)
	wantErr(t, err, verifier.ErrNoStaple)
	if errors.Is(err, verifier.ErrNotSent) {
		t.Errorf("the server has read the request, but: %v", err)
	}
}
