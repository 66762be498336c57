package ctcompat_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// With no crlnumber and no extensions, openssl writes version 1 lists.
const caConfig = `[ca]
default_ca = test
[test]
database = index.txt
new_certs_dir = .
certificate = ca.pem
private_key = ca.key
rand_serial = yes
default_md = sha256
default_days = 30
default_crl_days = 1
policy = policy
x509_extensions = site
[policy]
commonName = supplied
[site]
subjectAltName = IP:127.0.0.1
extendedKeyUsage = serverAuth
crlDistributionPoints = URI:%s/ca.crl
`

// A workshop is a folder in which to run openssl and ctstaple, with a CA that publishes on loopback.
type workshop struct {
	t                      *testing.T
	dir, openssl, ctstaple string
}

func newWorkshop(t *testing.T) *workshop {
	w := &workshop{t: t, dir: t.TempDir(), openssl: testenv.Program(t, "openssl"), ctstaple: testenv.Build(t, "cmd/ctstaple")}
	check(t, os.Mkdir(w.path("public"), 0o700))
	host := httptest.NewServer(http.FileServer(http.Dir(w.path("public"))))
	t.Cleanup(host.Close)
	check(t, os.WriteFile(w.path("ca.cnf"), fmt.Appendf(nil, caConfig, host.URL), 0o600))
	check(t, os.WriteFile(w.path("index.txt"), nil, 0o600))
	w.run(0, w.openssl, "req -x509 -newkey rsa:2048 -nodes -subj /CN=workshop -days 60 -keyout ca.key -out ca.pem")
	w.publish()
	return w
}

func (w *workshop) path(name string) string { return filepath.Join(w.dir, name) }

func (w *workshop) command(program, args string) *exec.Cmd {
	cmd := exec.Command(program, strings.Fields(args)...)
	cmd.Dir = w.dir
	return cmd
}

// run requires an exit status, and that the output has each of the texts.
func (w *workshop) run(status int, program, args string, texts ...string) {
	w.t.Helper()
	cmd := w.command(program, args)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(string(out), text) }) {
		w.t.Fatalf("%s: %v\n%s\nwant status %d and %q", args, err, out, status, texts)
	}
}

func (w *workshop) issue(name string) {
	w.run(0, w.openssl, fmt.Sprintf("req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=%[1]s -keyout %[1]s.key -out site.csr", name))
	w.run(0, w.openssl, fmt.Sprintf("ca -config ca.cnf -batch -in site.csr -out %s.pem", name))
}

func (w *workshop) publish(revoked ...string) {
	for _, name := range revoked {
		w.run(0, w.openssl, "ca -config ca.cnf -revoke "+name+".pem")
	}
	w.run(0, w.openssl, "ca -config ca.cnf -gencrl -out next.crl")
	check(w.t, os.Rename(w.path("next.crl"), w.path("public/ca.crl")))
}

func (w *workshop) serveLog(name, flags string) *proof.Log {
	addr := testenv.FreeAddr(w.t)
	w.run(0, w.ctstaple, fmt.Sprintf("log init --dir %s --url http://%s --roots ca.pem --valid-for 4s", name, addr))
	output := start(w.t, w.command(w.ctstaple, fmt.Sprintf("log serve --dir %s --listen %s %s", name, addr, flags)))
	tlstest.Eventually(w.t, "the log serves", func() bool { return strings.Contains(output(), "serving") })
	return crltest.Must(proof.LoadLog(w.path(name + "/log.json")))
}

// serveSite returns the URL of a site that staples its certificate.
func (w *workshop) serveSite(name string, s *stapler.Stapler) string {
	cert := crltest.Must(tls.LoadX509KeyPair(w.path(name+".pem"), w.path(name+".key")))
	listener := crltest.Must(net.Listen("tcp", "127.0.0.1:0"))
	server := &http.Server{Handler: http.NotFoundHandler(), ErrorLog: log.New(io.Discard, "", 0)}
	cfg := &tls.Config{GetCertificate: s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil })}
	go func() { _ = server.Serve(tls.NewListener(listener, cfg)) }()
	w.t.Cleanup(func() { server.Close() })
	return "https://" + listener.Addr().String()
}

func TestOpenSSLRevocationShutsTheSiteOut(t *testing.T) {
	w := newWorkshop(t)
	w.issue("listed")
	w.issue("sound")
	logs := []*proof.Log{w.serveLog("log", "--crl-interval 200ms --crl-allow-private --require-crl")}
	s := crltest.Must(stapler.New(stapler.Config{Logs: logs, Logger: slog.New(slog.DiscardHandler)}))
	t.Cleanup(func() { s.Close() })
	revoked, sound := w.serveSite("listed", s), w.serveSite("sound", s)

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(crltest.Must(os.ReadFile(w.path("ca.pem"))))
	v := crltest.Must(verifier.New(verifier.Config{Logs: logs}))
	client := &http.Client{Transport: v.Transport(&http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}})}
	t.Cleanup(client.CloseIdleConnections)
	visit := func(url string) error {
		resp, err := client.Get(url)
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	tlstest.Eventually(t, "both sites are accepted", func() bool { return visit(revoked) == nil && visit(sound) == nil })
	w.run(0, w.ctstaple, "status --log log/log.json listed.pem", "covered (the log's word, not proved)", "/ca.crl, checked")

	w.publish("listed")
	tlstest.Eventually(t, "only the revoked site is refused", func() bool {
		err := visit(revoked)
		return (errors.Is(err, verifier.ErrNoStaple) || errors.Is(err, verifier.ErrTooOld)) && visit(sound) == nil
	})
	w.run(1, w.ctstaple, "status --log log/log.json listed.pem", "is revoked")
}

func TestCommandsPushACRLAndFollowAPeer(t *testing.T) {
	w := newWorkshop(t)
	w.issue("site")
	w.serveLog("first", "--crl-interval 0")
	w.serveLog("second", "--peer first/log.json --peer-interval 100ms")
	w.run(0, w.ctstaple, "submit --log first/log.json --log second/log.json site.pem")
	w.run(0, w.ctstaple, "status --log first/log.json site.pem", "not covered", "does not fetch CRLs")
	w.run(0, w.ctstaple, "status --log second/log.json --json site.pem", `"crl_unproved":{"covered":false,"gap":"not_fetched"`, "not public")

	w.run(0, w.openssl, "ca -config ca.cnf -gencrl -out old.crl -crl_lastupdate "+time.Now().UTC().Add(-time.Hour).Format("20060102150405Z"))
	w.publish("site")
	w.run(0, w.ctstaple, "revoke --log first/log.json --crl public/ca.crl", "1 of its current certificates")
	tlstest.Eventually(t, "the peer has followed", func() bool {
		out, _ := w.command(w.ctstaple, "status --log second/log.json site.pem").Output() // it exits with 1
		return strings.Contains(string(out), "is revoked")
	})
	w.run(1, w.ctstaple, "submit --log second/log.json site.pem", "revoked")

	piped := w.command(w.ctstaple, "revoke --log first/log.json --log second/log.json --json --crl - ca.pem")
	piped.Stdin = bytes.NewReader(crltest.Must(os.ReadFile(w.path("public/ca.crl"))))
	if out, err := piped.CombinedOutput(); err != nil || bytes.Count(out, []byte(`"revoked":0`)) != 2 {
		t.Errorf("from standard input: %v\n%s", err, out)
	}
	w.run(1, w.ctstaple, "revoke --log first/log.json --crl old.crl", "older than")
	w.run(2, w.ctstaple, "revoke --log first/log.json --crl site.pem", "site.pem: malformed CRL")
	w.run(2, w.ctstaple, "revoke --log first/log.json --crl old.crl --key site.key site.pem", "none of the others")
	w.run(2, w.ctstaple, "log serve --dir first --listen 127.0.0.1:0 --crl-interval -1s", "--crl-interval must be")
	w.run(2, w.ctstaple, "log serve --dir first --listen 127.0.0.1:0 --peer missing.json", "missing.json")
}
