package serving

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

func getCall(path string) *http.Request { return httptest.NewRequest(http.MethodGet, path, nil) }

func flooder() Client { return Proxies{}.ClientOf(getCall("/")) }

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
		if got := netip.Addr(proxies.ClientOf(r)).String(); got != want {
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
		if err := turns.run(t.Context(), Client{}, work); err != nil || time.Since(start) != 2*time.Second {
			t.Errorf("%v after %v", err, time.Since(start))
		}
		backlog.Wait()
		if len(turns.queues) != 0 {
			t.Error("a client that has gone is remembered")
		}
	})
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

func TestWaitForATurnIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, start := NewLane(1, 1), time.Now()
		l.turns.working <- struct{}{}
		r, err := l.admit(httptest.NewRecorder(), getCall("/"), flooder())
		if err != nil {
			t.Fatal(err)
		}
		if err := r.Work(func() error { return nil }); refusal.CodeOf(err) != refusal.Busy || time.Since(start) != MaxWait {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}
