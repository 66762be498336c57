package caddyplugin

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// A rig is a log, and the ports and folders of a Caddy that stays on loopback. Caddy has one
// configuration for the whole process, so these tests are not parallel.
type rig struct {
	*logtest.Log
	t                *testing.T
	dir, addr, admin string
	roots            []*x509.Certificate
	base             string // global options
	down             atomic.Bool
	requests         atomic.Int32
}

// newRig returns a rig whose log also accepts roots, and the root of Caddy's internal CA.
func newRig(t *testing.T, roots ...*x509.Certificate) *rig {
	r := &rig{t: t, dir: t.TempDir(), addr: testenv.FreeAddr(t), admin: testenv.FreeAddr(t)}
	for _, name := range []string{"XDG_DATA_HOME", "XDG_CONFIG_HOME"} {
		t.Setenv(name, r.dir)
	}
	local, err := testca.New(time.Now)
	check(t, err)
	r.Log = logtest.New(t, logtest.Config{Roots: append(roots, local.Root), Middleware: func(log http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			r.requests.Add(1)
			if r.down.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
			} else {
				log.ServeHTTP(w, req)
			}
		})
	}})
	r.roots = slices.Concat(roots, []*x509.Certificate{local.Root, r.Root()})
	rootFile, keyFile := tlstest.WriteKeyPair(t, tls.Certificate{Certificate: [][]byte{local.Root.Raw}, PrivateKey: local.RootKey})
	r.base = fmt.Sprintf(`
		admin %s
		default_bind 127.0.0.1
		https_port %s
		http_port %s
		auto_https disable_redirects
		skip_install_trust
		persist_config off
		ocsp_stapling off
		grace_period 5s
		storage once_started %[4]s/storage
		log {
			output file %[4]s/caddy.log {
				roll_disabled
			}
		}
		pki {
			ca local {
				root {
					cert %s
					key %s
				}
			}
		}
		`, r.admin, port(r.addr), port(testenv.FreeAddr(t)), r.dir, rootFile, keyFile)
	t.Cleanup(func() {
		check(t, caddy.Stop())
		if t.Failed() {
			t.Log(r.output())
		}
	})
	return r
}

func port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

func (r *rig) output() string {
	data, _ := os.ReadFile(filepath.Join(r.dir, "caddy.log"))
	return string(data)
}

// plugin returns the global option, for the rig's log.
func (r *rig) plugin(options ...string) string {
	return fmt.Sprintf("ctstaple {\nlog %s\n%s\n}\n", r.File(), strings.Join(options, "\n"))
}

// files returns the tls directive for a certificate in files.
func (r *rig) files(cert tls.Certificate) string {
	chain, key := tlstest.WriteKeyPair(r.t, cert)
	return "tls " + chain + " " + key
}

func site(address string, directives ...string) string {
	return address + " {\n" + strings.Join(directives, "\n") + "\n}\n"
}

func adapt(caddyfile string) ([]byte, error) {
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), map[string]any{"filename": "Caddyfile"})
	return config, err
}

// config returns a configuration whose only issuer is Caddy's own CA.
func (r *rig) config(globals string, sites ...string) []byte {
	r.t.Helper()
	config, err := adapt("{\nlocal_certs\n" + r.base + globals + "\n}\n" + strings.Join(sites, ""))
	check(r.t, err)
	return config
}

func (r *rig) load(globals string, sites ...string) {
	r.t.Helper()
	check(r.t, r.tryLoad(r.config(globals, sites...)))
}

// tryLoad returns once the old servers have stopped. Until then, they take some of the connections.
func (r *rig) tryLoad(config []byte) error {
	err := caddy.Load(config, true)
	tlstest.Eventually(r.t, "the old servers to stop", func() bool { return goroutinesIn("caddyhttp.(*App).stop") == 0 })
	return err
}

func goroutinesIn(functions ...string) (n int) {
	var dump strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&dump, 2) // a Builder does not fail
	for stack := range strings.SplitSeq(dump.String(), "\n\n") {
		if slices.ContainsFunc(functions, func(name string) bool { return strings.Contains(stack, name) }) {
			n++
		}
	}
	return n
}

// wantFirstHandshakeStapled waits for Caddy, which loads and obtains certificates in the background.
func (r *rig) wantFirstHandshakeStapled(name string) {
	r.t.Helper()
	var first *tls.ConnectionState
	tlstest.Eventually(r.t, "a certificate", func() bool {
		first, _ = tlstest.Get(r.addr, r.client(name))
		return first != nil
	})
	if _, err := r.verifier(verifier.Config{}).Check(*first); err != nil {
		r.t.Fatalf("the first handshake: %v", err)
	}
}

func (r *rig) verifier(cfg verifier.Config) *verifier.Verifier {
	cfg.Logs = append([]*proof.Log{r.Identity()}, cfg.Logs...)
	v, err := verifier.New(cfg)
	check(r.t, err)
	r.t.Cleanup(func() { v.Close() })
	return v
}

// client returns a client that does not enforce.
func (r *rig) client(name string) *tls.Config {
	return &tls.Config{ServerName: name, RootCAs: tlstest.Pool(r.roots...)}
}

// visit makes a request with an enforcing client, and wants the given verdict.
func (r *rig) visit(name string, want error) *tls.ConnectionState {
	r.t.Helper()
	state, err := tlstest.Get(r.addr, r.verifier(verifier.Config{}).TLSConfig(r.client(name)))
	if !errors.Is(err, want) {
		r.t.Fatalf("%s: got %v, want %v", name, err, want)
	}
	return state
}

// ask returns the admin endpoint's answer, or nothing if it is not listening.
func (r *rig) ask(path string) string {
	resp, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + r.admin + path)
	if err != nil {
		return ""
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return string(body)
}

// await waits until the admin API lists just these, each a name and a state.
func (r *rig) await(want ...string) {
	r.t.Helper()
	slices.Sort(want)
	var got []string
	defer func() {
		if r.t.Failed() {
			r.t.Logf("the states were %q", got)
		}
	}()
	tlstest.Eventually(r.t, fmt.Sprintf("%q", want), func() bool {
		var list []certificateJSON
		got = nil
		if json.Unmarshal([]byte(r.ask("/ctstaple/certificates")), &list) != nil {
			return false
		}
		for _, cert := range list {
			got = append(got, cert.Names[0]+" "+cert.State)
		}
		slices.Sort(got)
		return slices.Equal(got, want)
	})
}

// storedKeyPair returns the certificate that Caddy has in storage for name.
func (r *rig) storedKeyPair(name string) tls.Certificate {
	r.t.Helper()
	found, err := filepath.Glob(filepath.Join(r.dir, "*", "certificates", "*", name, name+".crt"))
	if err != nil || len(found) != 1 {
		r.t.Fatalf("found %v, %v", found, err)
	}
	cert, err := tls.LoadX509KeyPair(found[0], strings.TrimSuffix(found[0], "crt")+"key")
	check(r.t, err)
	return cert
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
