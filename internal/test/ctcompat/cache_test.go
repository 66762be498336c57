package ctcompat_test

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

// nginxFrame goes around the manual's configuration. It has nginx keep whatever it is not forbidden to.
const nginxFrame = `daemon off;
user %s;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	proxy_cache_valid any 1h;
	%s
}`

// A cache is an nginx in front of a log.
type cache struct {
	t        *testing.T
	url      string
	breakOff atomic.Bool // the log's answers fail after their first write

	mu     sync.Mutex     // guards misses
	misses map[string]int // requests that reached the log, by path
}

// startCache runs nginx as the manual configures it, with any further pairs of old and new text.
func startCache(t *testing.T, log *crltest.Log, changes ...string) *cache {
	nginx := testenv.Program(t, "nginx")
	dir, addr := t.TempDir(), testenv.FreeAddr(t)
	c := &cache{t: t, url: "http://" + addr, misses: make(map[string]int)}
	log.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		c.mu.Lock()
		c.misses[r.URL.Path]++
		c.mu.Unlock()
		if c.breakOff.Load() {
			w = brokenWriter{w}
		}
		log.Node().Handler.ServeHTTP(w, r)
		return true
	}))

	_, config, _ := strings.Cut(string(crltest.Must(os.ReadFile("../../../docs/api.md"))), "```nginx\n")
	config, _, _ = strings.Cut(config, "```")
	changes = append(changes, "/var/cache/nginx/ctstaple", "cache", "listen 80;", "listen "+addr+";", "http://127.0.0.1:8080", log.API.URL)
	for i := 0; i < len(changes); i += 2 {
		if !strings.Contains(config, changes[i]) {
			t.Fatalf("the manual's configuration lacks %q", changes[i])
		}
	}
	config = fmt.Sprintf(nginxFrame, crltest.Must(user.Current()).Username, strings.NewReplacer(changes...).Replace(config))
	check(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600))

	cmd := exec.CommandContext(t.Context(), nginx, "-p", dir, "-e", "stderr", "-c", "nginx.conf")
	cmd.Stderr = t.Output()
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // a kill would leave its workers
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	tlstest.Eventually(t, "nginx to listen", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	return c
}

func (c *cache) wantMisses(path string, want int) {
	c.t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.misses[path] != want {
		c.t.Errorf("the log was asked for %s %d times, want %d", path, c.misses[path], want)
	}
}

type brokenWriter struct{ http.ResponseWriter }

func (w brokenWriter) Write(p []byte) (int, error) {
	n, _ := w.ResponseWriter.Write(p)
	return n, io.ErrClosedPipe
}

func TestACacheKeepsTilesAndNoRefusal(t *testing.T) {
	h := newHistory(t)
	c := startCache(t, h.log)
	client := &api.Client{URL: c.url}
	next := tile.DataAt(0, 1)

	_, err := client.DataTile(t.Context(), next)
	crltest.Refused(t, err, refusal.NotFound, "the log has 0")
	crltest.Must(client.AddChain(t.Context(), h.ca.Issue("www.test").Chain.Raw(), false))

	// Each of the two encodings is fetched once, and neither goes to the wrong client.
	plain := &api.Client{URL: c.url, HTTP: &http.Client{Transport: &http.Transport{DisableCompression: true, DisableKeepAlives: true}}}
	for _, reader := range []*api.Client{client, plain, client, plain} {
		crltest.Must(reader.DataTile(t.Context(), next))
	}
	c.wantMisses(next.Path(), 1+2)

}

// Over HTTP/1.0, only a stated length tells a whole answer from one that broke off.
func TestACacheKeepsNoHalfOfATile(t *testing.T) {
	h := newHistory(t)
	c := startCache(t, h.log, "proxy_http_version 1.1", "proxy_http_version 1.0")
	client := &api.Client{URL: c.url}
	const count = 24
	h.fill(t, count, func(cert *x509.Certificate, _ *crypto.Signer) {
		noise := make([]byte, 100<<10)
		_, _ = rand.Read(noise) // it never fails
		cert.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 999, 1}, Value: noise}}
	})
	long := tile.DataAt(0, count)

	c.breakOff.Store(true)
	if _, err := client.DataTile(t.Context(), long); err == nil {
		t.Fatal("half a tile passed for the whole")
	}
	c.breakOff.Store(false)
	for range 2 {
		_, err := client.DataTile(t.Context(), long)
		check(t, err)
	}
	c.wantMisses(long.Path(), 2)
}
