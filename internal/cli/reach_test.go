package cli_test

import (
	"bytes"
	"crypto/x509"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/cli"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

// A remote is a log behind HTTPS under a private CA, with the files of one certificate.
type remote struct {
	t         *testing.T
	world     *crltest.World
	log       *crltest.Log
	ca, cert  *crltest.Cert
	dir       string
	intercept func(http.ResponseWriter, *http.Request) bool
}

func newRemote(t *testing.T) *remote {
	world := crltest.NewWorld(t, time.Now())
	r := &remote{t: t, world: world, dir: t.TempDir(), ca: world.Root("ca")}
	r.log = world.Log(node.Config{}, r.ca.Chain...)
	r.cert = r.ca.Issue("a.test")
	front := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if r.intercept == nil || !r.intercept(w, req) {
			r.log.Node().Handler.ServeHTTP(w, req)
		}
	}))
	t.Cleanup(front.Close)

	r.write("log.json", bytes.Replace(crltest.Must(os.ReadFile(r.log.Config.Dir.LogFile())), []byte(r.log.Identity.URL()), []byte(front.URL), 1))
	r.write("roots.pem", certfile.EncodeChain([][]byte{front.Certificate().Raw}))
	r.write("cert.pem", certfile.EncodeChain(r.cert.Chain[:1].Raw()))
	r.write("ca.crl", r.ca.CRL(r.cert))
	return r
}

func (r *remote) path(name string) string { return filepath.Join(r.dir, name) }

func (r *remote) write(name string, content []byte) {
	if err := os.WriteFile(r.path(name), content, 0o600); err != nil {
		r.t.Fatal(err)
	}
}

// run takes "@name" for a file in the remote's folder.
func (r *remote) run(want int, line string) string {
	r.t.Helper()
	args := strings.Fields(line + " --log @log.json")
	for i, arg := range args {
		if name, isFile := strings.CutPrefix(arg, "@"); isFile {
			args[i] = r.path(name)
		}
	}
	var out bytes.Buffer
	if got := cli.Run(r.t.Context(), args, nil, &out, &out); got != want {
		r.t.Fatalf("%s: exit status %d, want %d:\n%s", line, got, want, &out)
	}
	return out.String()
}

func TestLogUnderAPrivateCA(t *testing.T) {
	r := newRemote(t)
	if out := r.run(2, "submit @cert.pem"); !strings.Contains(out, "unknown authority") || !strings.Contains(out, "--log-roots") {
		t.Error(out)
	}
	r.run(2, "submit @cert.pem --log-roots @log.json")
	for _, line := range []string{"submit @cert.pem", "status @cert.pem", "lookup a.test", "staple @cert.pem --out @stapled.pem", "monitor --once --state @state", "revoke --crl @ca.crl"} {
		if out := r.run(0, line+" --log-roots @roots.pem"); strings.Contains(out, "unknown authority") {
			t.Errorf("%s: %s", line, out)
		}
	}
	r.log.Expect(proof.Revoked, r.cert)
}

func TestCommandsWaitOutRetryAfter(t *testing.T) {
	t.Parallel()
	r := newRemote(t)
	var refused sync.Map
	retryAfter := "1"
	r.intercept = func(w http.ResponseWriter, req *http.Request) bool {
		status := map[string]int{api.PathAddChain: http.StatusServiceUnavailable, api.PathCRL: http.StatusTooManyRequests}[req.URL.Path]
		if _, before := refused.LoadOrStore(req.URL.Path, true); before || status == 0 {
			return false
		}
		w.Header().Set("Retry-After", retryAfter)
		w.WriteHeader(status)
		return true
	}
	r.run(0, "submit @cert.pem --log-roots @roots.pem")
	r.run(0, "revoke --crl @ca.crl --log-roots @roots.pem")
	r.log.Expect(proof.Revoked, r.cert)

	refused.Clear()
	retryAfter = "3600"
	r.run(2, "revoke --crl @ca.crl --log-roots @roots.pem")
}

// A balancer does one of these to the requests at a replica that it gives up on.
func TestCommandsOutliveALostReplica(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(http.ResponseWriter){
		"502": func(w http.ResponseWriter) { w.WriteHeader(http.StatusBadGateway) },
		"504": func(w http.ResponseWriter) { w.WriteHeader(http.StatusGatewayTimeout) },
		"cut": func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRemote(t)
			var toLose atomic.Int64
			r.intercept = func(w http.ResponseWriter, req *http.Request) bool {
				if req.Method != http.MethodPost || toLose.Add(-1) < 0 {
					return false
				}
				_, _ = io.Copy(io.Discard, req.Body) // the request is lost anyway
				lose(w)
				return true
			}
			for _, line := range []string{"submit @cert.pem", "revoke --crl @ca.crl"} {
				toLose.Store(2)
				r.run(0, line+" --log-roots @roots.pem")
			}
			r.log.Expect(proof.Revoked, r.cert)

			toLose.Store(100)
			r.run(2, "revoke --crl @ca.crl --log-roots @roots.pem")
		})
	}
}

func TestAHungLogKeepsAWriteFromNoOther(t *testing.T) {
	t.Parallel()
	r := newRemote(t)
	healthy := r.world.Log(node.Config{}, r.ca.Chain...)
	r.write("key.der", crltest.Must(x509.MarshalPKCS8PrivateKey(r.cert.Key)))
	listed := r.ca.Issue("listed.test")
	healthy.Admit(listed)
	r.write("listed.crl", r.ca.CRL(listed))

	for _, step := range []struct {
		line string
		cert *crltest.Cert
		want proof.Status
	}{
		{"submit @cert.pem", r.cert, proof.Current},
		{"revoke --key @key.der @cert.pem", r.cert, proof.Revoked},
		{"revoke --crl @listed.crl", listed, proof.Revoked},
	} {
		// The first log answers only once the second has had the write.
		r.intercept = func(_ http.ResponseWriter, req *http.Request) bool {
			giveUp := time.Now().Add(20 * time.Second)
			for healthy.Status(step.cert) != step.want && time.Now().Before(giveUp) {
				time.Sleep(5 * time.Millisecond)
			}
			if healthy.Status(step.cert) != step.want {
				t.Errorf("%s: the second log has not been told, and the first is asked for %s", step.line, req.URL.Path)
			}
			return false
		}
		out := r.run(0, step.line+" --log-roots @roots.pem --log @log.json --log "+healthy.Config.Dir.LogFile())
		if first, second := strings.Index(out, "https://"), strings.Index(out, healthy.Identity.URL()); first < 0 || second < first {
			t.Errorf("%s: the results are not in the order of the logs:\n%s", step.line, out)
		}
	}
}

func TestInitWarnsOfARootThatIsNoCA(t *testing.T) {
	r := newRemote(t)
	r.write("ca.pem", certfile.EncodeChain(r.ca.Chain.Raw()))
	for file, warns := range map[string]bool{"cert.pem": true, "ca.pem": false} {
		if out := r.run(0, "log init --url http://log.test --dir @log-"+file+" --roots @"+file); strings.Contains(out, "is not a CA") != warns {
			t.Errorf("%s: %s", file, out)
		}
	}
}
