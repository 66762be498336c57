package server

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// flooder is the client of every request that httptest makes.
func flooder() client { return Proxies{}.clientOf(getCall("/")) }

func from(addr string, r *http.Request) *http.Request {
	r.RemoteAddr = net.JoinHostPort(addr, "1234")
	return r
}

func (q *quota) inUse() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.total
}

func (q *quota) fill(c client) {
	for q.take(c, 1) {
	}
}

func TestOneClientStarvesNoOther(t *testing.T) {
	g := newTarget(t)
	for l, next := range g.floods() {
		for _, q := range []*quota{l.reading, l.admitted} {
			q.fill(flooder())
			g.want(http.StatusOK, from("192.0.2.2", next()))
		}
		g.want(http.StatusTooManyRequests, next())
	}

	// The flooder gains nothing by claiming to be another, or by using its whole network.
	posing := getCall(api.PathLookup + "?name=example.com")
	posing.Header.Set("X-Forwarded-For", "192.0.2.9")
	g.want(http.StatusTooManyRequests, posing)
	g.lanes.bulk.admitted.fill(clientAt(netip.MustParseAddr("2001:db8::1")))
	g.want(http.StatusTooManyRequests, from("2001:db8::2", getCall(api.PathLookup+"?name=example.com")))
	g.want(http.StatusOK, from("2001:db8:0:1::2", getCall(api.PathLookup+"?name=example.com")))
}

func TestClientBehindProxies(t *testing.T) {
	proxies := Proxies{netip.MustParsePrefix("192.0.2.0/24")}
	for forwarded, want := range map[string]string{
		"":                                       "192.0.2.1",
		"198.51.100.7":                           "198.51.100.7",
		"203.0.113.1, 198.51.100.7":              "198.51.100.7",
		"203.0.113.1, 198.51.100.7:99,192.0.2.5": "198.51.100.7",
		"::ffff:198.51.100.7":                    "198.51.100.7",
		"[2001:db8::7]:443":                      "2001:db8::",
		"198.51.100.7, unknown":                  "192.0.2.1",
	} {
		r := getCall("/")
		r.Header.Set("X-Forwarded-For", forwarded)
		if got := netip.Addr(proxies.clientOf(r)).String(); got != want {
			t.Errorf("%q is from %s, not %s", forwarded, got, want)
		}
	}
}

func TestBacklogDelaysOnlyItsOwnClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := newTurns(1)
		work := func() error {
			time.Sleep(time.Second)
			return nil
		}
		var backlog sync.WaitGroup
		for range 50 {
			backlog.Go(func() { _ = turns.run(t.Context(), flooder(), work) }) // most are refused
		}
		synctest.Wait()

		start := time.Now()
		if err := turns.run(t.Context(), client{}, work); err != nil || time.Since(start) != 2*time.Second {
			t.Errorf("%v after %v", err, time.Since(start))
		}
		backlog.Wait()
		if len(turns.queues) != 0 {
			t.Error("a client that has gone is remembered")
		}
	})
}

func TestStalledUploadsKeepNoCRLOut(t *testing.T) {
	g := newTarget(t)
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	stall := func(sent int) {
		r, w := io.Pipe()
		t.Cleanup(func() { w.Close() })
		wg.Go(func() {
			g.call(httptest.NewRequest(http.MethodPost, api.PathCRL, r))
			r.Close()
		})
		_, _ = w.Write(bytes.Repeat([]byte(" "), sent)) // it fails if the request is refused
	}
	for range 200 {
		stall(1)
	}
	for range 10 {
		stall(2 * smallUpload)
	}

	template := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	list, err := x509.CreateRevocationList(rand.Reader, template, g.ca.Root, g.ca.RootKey)
	g.check(err)
	g.want(http.StatusOK, httptest.NewRequest(http.MethodPost, api.PathCRL, bytes.NewReader(list)))
	large := func() *http.Request {
		return httptest.NewRequest(http.MethodPost, api.PathCRL, io.MultiReader(bytes.NewReader(list), io.LimitReader(endless('\n'), 2*smallUpload)))
	}
	g.want(http.StatusTooManyRequests, large())
	g.want(http.StatusOK, from("192.0.2.2", large()))
}

func TestConnectionsAreShared(t *testing.T) {
	inner, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := &httptest.Server{Listener: LimitConnections(inner, 4, nil), Config: &http.Server{Handler: http.NotFoundHandler()}}
	server.Start()
	defer server.Close()
	served := func(source string) bool {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
		conn, err := dialer.Dial("tcp", inner.Addr().String())
		if errors.Is(err, syscall.EADDRNOTAVAIL) {
			t.Skip("this system has only one loopback address")
		} else if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: log\r\n\r\n") // the read tells
		_, err = conn.Read(make([]byte, 1))
		return err == nil
	}

	for n := range 8 {
		if ok := served("127.0.0.1"); ok != (n < 4) {
			t.Errorf("connection %d of one client: served is %t", n+1, ok)
		}
	}
	if !served("127.0.0.2") {
		t.Error("another client was kept out")
	}
}

func TestHeaderLimitIsExact(t *testing.T) {
	g := newTarget(t)
	const rest = len("GET /healthz HTTP/1.1\r\nHost: example.com\r\nX: \r\n\r\n")
	for size, want := range map[int]int{MaxHeader: http.StatusOK, MaxHeader + 1: http.StatusRequestHeaderFieldsTooLarge} {
		r := getCall("/healthz")
		r.Header.Set("X", strings.Repeat("x", size-rest))
		g.want(want, r)
	}
}

func TestPathWithoutItsLastSlash(t *testing.T) {
	g := newTarget(t)
	g.prefix = "/logs/a"
	g.want(http.StatusOK, getCall("/logs/a/"))
	if got := g.call(getCall("/logs/a?name=example.com")).Header().Get("Location"); got != "/logs/a/?name=example.com" {
		t.Errorf("redirected to %q", got)
	}
	g.want(http.StatusNotFound, getCall("/logs/ab"))
}
