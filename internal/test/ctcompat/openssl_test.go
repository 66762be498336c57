package ctcompat_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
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

// An opensslCA is "openssl ca", with its lists published on loopback.
type opensslCA struct {
	*workshop
	openssl string
}

func newOpenSSLCA(t *testing.T) *opensslCA {
	w := &opensslCA{openssl: testenv.Program(t, "openssl"), workshop: newWorkshop(t, testenv.Build(t, "cmd/ctstaple"))}
	check(t, os.Mkdir(w.path("public"), 0o700))
	host := httptest.NewServer(http.FileServer(http.Dir(w.path("public"))))
	t.Cleanup(host.Close)
	check(t, os.WriteFile(w.path("ca.cnf"), fmt.Appendf(nil, caConfig, host.URL), 0o600))
	check(t, os.WriteFile(w.path("index.txt"), nil, 0o600))
	w.run(0, w.openssl, "req -x509 -newkey rsa:2048 -nodes -subj /CN=workshop -days 60 -keyout ca.key -out ca.pem")
	w.publish()
	return w
}

func (w *opensslCA) issue(name string) {
	w.run(0, w.openssl, fmt.Sprintf("req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=%[1]s -keyout %[1]s.key -out site.csr", name))
	w.run(0, w.openssl, fmt.Sprintf("ca -config ca.cnf -batch -in site.csr -out %s.pem", name))
}

func (w *opensslCA) publish(revoked ...string) {
	for _, name := range revoked {
		w.run(0, w.openssl, "ca -config ca.cnf -revoke "+name+".pem")
	}
	w.run(0, w.openssl, "ca -config ca.cnf -gencrl -out next.crl")
	check(w.t, os.Rename(w.path("next.crl"), w.path("public/ca.crl")))
}

func TestOpenSSLRevocationShutsTheSiteOut(t *testing.T) {
	w := newOpenSSLCA(t)
	w.issue("listed")
	w.issue("sound")
	logs := []*proof.Log{w.serveLog("log", "--crl-interval 200ms --crl-allow-private --require-crl")}
	sites := w.serveSites(logs)
	w.run(0, w.ctstaple, "status --log log/log.json listed.pem", "covered (the log's word, not proved)", "/ca.crl, checked")

	w.publish("listed")
	sites.awaitRefusal(t)
	w.run(1, w.ctstaple, "status --log log/log.json listed.pem", "is revoked")
}

func TestCommandsPushACRLAndFollowAPeer(t *testing.T) {
	w := newOpenSSLCA(t)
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
