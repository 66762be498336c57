package server

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// flooder is the client of every request that httptest makes.
func flooder() serving.Client { return serving.Proxies{}.ClientOf(getCall("/")) }

func from(addr string, r *http.Request) *http.Request {
	r.RemoteAddr = net.JoinHostPort(addr, "1234")
	return r
}

func fill(q *serving.Quota, c serving.Client) {
	for q.Take(c, 1) {
	}
}

func TestOneClientStarvesNoOther(t *testing.T) {
	g := newTarget(t)
	for l, next := range g.floods() {
		for _, q := range []*serving.Quota{l.Reading, l.Admitted} {
			fill(q, flooder())
			g.want(http.StatusOK, from("192.0.2.2", next()))
		}
		g.want(http.StatusTooManyRequests, next())
	}

	// The flooder gains nothing by claiming to be another, or by using its whole network.
	posing := getCall(api.PathLookup + "?name=example.com")
	posing.Header.Set("X-Forwarded-For", "192.0.2.9")
	g.want(http.StatusTooManyRequests, posing)
	fill(g.lanes.bulk.Admitted, serving.ClientAt(netip.MustParseAddr("2001:db8::1")))
	g.want(http.StatusTooManyRequests, from("2001:db8::2", getCall(api.PathLookup+"?name=example.com")))
	g.want(http.StatusOK, from("2001:db8:0:1::2", getCall(api.PathLookup+"?name=example.com")))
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
		stall(2 << 20)
	}

	template := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	list, err := x509.CreateRevocationList(rand.Reader, template, g.ca.Root, g.ca.RootKey)
	g.check(err)
	g.want(http.StatusOK, httptest.NewRequest(http.MethodPost, api.PathCRL, bytes.NewReader(list)))
	large := func() *http.Request {
		return httptest.NewRequest(http.MethodPost, api.PathCRL, io.MultiReader(bytes.NewReader(list), io.LimitReader(endless('\n'), 2<<20)))
	}
	g.want(http.StatusTooManyRequests, large())
	g.want(http.StatusOK, from("192.0.2.2", large()))
}

func TestHeaderLimitIsExact(t *testing.T) {
	g := newTarget(t)
	const rest = len("GET /healthz HTTP/1.1\r\nHost: example.com\r\nX: \r\n\r\n")
	for size, want := range map[int]int{serving.MaxHeader: http.StatusOK, serving.MaxHeader + 1: http.StatusRequestHeaderFieldsTooLarge} {
		r := getCall("/healthz")
		r.Header.Set("X", strings.Repeat("x", size-rest))
		g.want(want, r)
	}
}

func TestPathWithoutItsLastSlash(t *testing.T) {
	g := newTarget(t)
	g.Prefix = "/logs/a"
	g.want(http.StatusOK, getCall("/logs/a/"))
	if got := g.call(getCall("/logs/a?name=example.com")).Header().Get("Location"); got != "/logs/a/?name=example.com" {
		t.Errorf("redirected to %q", got)
	}
	g.want(http.StatusNotFound, getCall("/logs/ab"))
}
