package crlfetch

import (
	"compress/gzip"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func serve(t *testing.T, h http.HandlerFunc) (url string, connections *atomic.Int32) {
	t.Helper()
	connections = new(atomic.Int32)
	s := httptest.NewUnstartedServer(h)
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	s.Start()
	t.Cleanup(s.Close)
	return s.URL, connections
}

func fetch(ctx context.Context, f *Fetcher, url string, have Validators) (*Response, string, error) {
	resp, err := f.Get(ctx, url, have)
	if err != nil {
		return nil, "", err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	return resp, string(data), err
}

func hello(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "list") }

// These addresses are only classified, never dialled.
func TestIsPublic(t *testing.T) {
	for want, addrs := range map[bool]string{
		true: `1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 198.20.0.0
			223.255.255.255 ::ffff:1.1.1.1 64:ff9b::1.1.1.1 2001:200::1 2606:4700::1`,
		false: `0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.0 100.127.255.255 127.0.0.1 127.255.0.1 168.63.129.16 169.254.169.254
			172.16.0.0 172.31.255.255 192.0.0.192 192.0.2.1 192.88.99.1 192.168.1.1 198.19.255.255 198.51.100.1
			203.0.113.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::1.1.1.1 ::ffff:127.0.0.1 ::ffff:10.0.0.1
			64:ff9b::10.0.0.1 64:ff9b:1::1 100::1 2001::1 2001:db8::1 2002:a00:1:: 3fff::1 5f00::1 fc00::1 fd00::1
			fe80::1 fec0::1 ff02::1 2606:4700::1%eth0`,
	} {
		for _, a := range strings.Fields(addrs) {
			if got := isPublic(netip.MustParseAddr(a)); got != want {
				t.Errorf("isPublic(%s) = %t", a, got)
			}
		}
	}
	if isPublic(netip.Addr{}) {
		t.Error("the zero address is public")
	}
}

func TestGuardRefusesBeforeConnecting(t *testing.T) {
	url, connections := serve(t, hello)
	for _, u := range []string{
		url,
		strings.Replace(url, "http:", "https:", 1),
		strings.Replace(url, "127.0.0.1", "localhost", 1),
		strings.Replace(url, "127.0.0.1", "[::ffff:127.0.0.1]", 1),
	} {
		if _, _, err := fetch(t.Context(), New(Config{}), u, Validators{}); !errors.Is(err, ErrPrivate) {
			t.Errorf("%s: %v", u, err)
		}
	}
	_, got, err := fetch(t.Context(), New(Config{AllowPrivate: true}), url, Validators{})
	if err != nil || got != "list" || connections.Load() != 1 {
		t.Errorf("with AllowPrivate: %q, %v, after %d connections", got, err, connections.Load())
	}
}

func TestGuardFollowsRedirects(t *testing.T) {
	inner, innerConnections := serve(t, hello)
	outer, outerConnections := serve(t, http.RedirectHandler(inner, http.StatusFound).ServeHTTP)
	f := newFetcher(Config{}, func(to netip.AddrPort) bool { return "http://"+to.String() == outer })
	_, _, err := fetch(t.Context(), f, outer, Validators{})
	if !errors.Is(err, ErrPrivate) || outerConnections.Load() != 1 || innerConnections.Load() != 0 {
		t.Errorf("%v, after %d and %d connections", err, outerConnections.Load(), innerConnections.Load())
	}
}

// net/http never proxies loopback, so no request made here could show this.
func TestNoProxy(t *testing.T) {
	if New(Config{}).client.Transport.(*http.Transport).Proxy != nil {
		t.Error("the transport may use a proxy")
	}
}

func TestURLs(t *testing.T) {
	url, connections := serve(t, hello)
	host := strings.TrimPrefix(url, "http://")
	f := New(Config{AllowPrivate: true})
	bad := []string{"ldap://" + host, "ftp://" + host, "file:///list.crl", "http://user:secret@" + host}
	for _, u := range bad {
		redirect, _ := serve(t, http.RedirectHandler(u, http.StatusFound).ServeHTTP)
		if _, _, err := fetch(t.Context(), f, redirect, Validators{}); !errors.Is(err, ErrURL) {
			t.Errorf("redirect to %q: %v", u, err)
		}
	}
	for _, u := range append(bad, "", host, "http:///list.crl", url+"/\n") {
		if _, _, err := fetch(t.Context(), f, u, Validators{}); !errors.Is(err, ErrURL) {
			t.Errorf("%q: %v", u, err)
		}
	}
	if connections.Load() != 0 {
		t.Error("a refused URL was dialled")
	}
}

func TestRedirectLimit(t *testing.T) {
	url, _ := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if n, _ := strconv.Atoi(r.URL.Path[1:]); n > 0 {
			http.Redirect(w, r, "/"+strconv.Itoa(n-1), http.StatusFound)
		}
	})
	for path, want := range map[string]error{"/5": nil, "/6": ErrRedirects} {
		if _, _, err := fetch(t.Context(), New(Config{AllowPrivate: true}), url+path, Validators{}); !errors.Is(err, want) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestConditional(t *testing.T) {
	for _, by := range []string{"ETag", "Last-Modified"} {
		var version atomic.Int64
		url, _ := serve(t, func(w http.ResponseWriter, r *http.Request) {
			v := strconv.FormatInt(version.Load(), 10)
			modified := time.Time{}
			if by == "ETag" {
				w.Header().Set("ETag", `"`+v+`"`)
			} else {
				modified = time.Unix(1e9+version.Load(), 0)
			}
			http.ServeContent(w, r, "", modified, strings.NewReader(v))
		})
		var have Validators
		for i, want := range []string{"0", "", "", "1", ""} {
			version.Store(int64(i / 3))
			resp, got, err := fetch(t.Context(), New(Config{AllowPrivate: true}), url, have)
			if err != nil || got != want || resp.NotModified != (want == "") {
				t.Fatalf("by %s, fetch %d: %+v, %q, %v", by, i, resp, got, err)
			}
			have = resp.Validators
		}
	}
}

func TestChangeWithinOneSecondIsSeen(t *testing.T) {
	var version atomic.Int64
	now := time.Unix(1e9, 0).UTC()
	url, _ := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", now.Format(http.TimeFormat))
		http.ServeContent(w, r, "", now, strings.NewReader(strconv.FormatInt(version.Add(1), 10)))
	})
	var have Validators
	for _, want := range []string{"1", "2"} {
		resp, got, err := fetch(t.Context(), New(Config{AllowPrivate: true}), url, have)
		if err != nil || got != want {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
		have = resp.Validators
	}
}

func TestStatus(t *testing.T) {
	for _, code := range []int{204, 206, 304, 404, 500} {
		url, _ := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) })
		if _, _, err := fetch(t.Context(), New(Config{AllowPrivate: true}), url, Validators{}); !errors.Is(err, ErrStatus) {
			t.Errorf("%d: %v", code, err)
		}
	}
}

func TestSizeLimit(t *testing.T) {
	data := make([]byte, 1000)
	for name, h := range map[string]http.HandlerFunc{
		"declared": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(data) },
		"chunked": func(w http.ResponseWriter, _ *http.Request) {
			w.(http.Flusher).Flush()
			_, _ = w.Write(data)
		},
		"compressed": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			z := gzip.NewWriter(w)
			_, _ = z.Write(data)
			z.Close()
		},
	} {
		url, _ := serve(t, h)
		for limit, want := range map[int64]error{1000: nil, 999: ErrTooLarge} {
			_, got, err := fetch(t.Context(), New(Config{AllowPrivate: true, MaxSize: limit}), url, Validators{})
			if !errors.Is(err, want) || int64(len(got)) > limit || err == nil && got != string(data) {
				t.Errorf("%s, limit %d: %d bytes, %v", name, limit, len(got), err)
			}
		}
	}
}

func TestTimeLimit(t *testing.T) {
	for _, inBody := range []bool{false, true} {
		url, _ := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if inBody {
				w.(http.Flusher).Flush()
			}
			<-r.Context().Done()
		})
		_, _, err := fetch(t.Context(), New(Config{AllowPrivate: true, Timeout: 50 * time.Millisecond}), url, Validators{})
		if e := net.Error(nil); !errors.As(err, &e) || !e.Timeout() {
			t.Errorf("stalling in the body %t: %v", inBody, err)
		}
	}
}
