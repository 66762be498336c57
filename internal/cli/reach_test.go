package cli_test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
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
	log       *crltest.Log
	ca, cert  *crltest.Cert
	dir       string
	intercept func(http.ResponseWriter, *http.Request) bool
}

func newRemote(t *testing.T) *remote {
	world := crltest.NewWorld(t, time.Now())
	r := &remote{t: t, dir: t.TempDir(), ca: world.Root("ca")}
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

func TestInitWarnsOfARootThatIsNoCA(t *testing.T) {
	r := newRemote(t)
	r.write("ca.pem", certfile.EncodeChain(r.ca.Chain.Raw()))
	for file, warns := range map[string]bool{"cert.pem": true, "ca.pem": false} {
		if out := r.run(0, "log init --url http://log.test --dir @log-"+file+" --roots @"+file); strings.Contains(out, "is not a CA") != warns {
			t.Errorf("%s: %s", file, out)
		}
	}
}
