package cosigner_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func must[T any](v T, err error) T { return crltest.Must(v, err) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A scene is a log with two accepted roots, of which one is the owner's.
type scene struct {
	*crltest.World
	t               *testing.T
	log             *crltest.Log
	root, ca, stray *crltest.Cert
}

func newScene(t *testing.T) *scene {
	t.Parallel()
	w := crltest.NewWorld(t, time.Now())
	s := &scene{World: w, t: t, root: w.Root("root"), stray: w.Root("stray")}
	s.ca = s.root.Issue("ca", crltest.IsCA)
	s.log = w.Log(node.Config{}, s.root.Chain[0], s.stray.Chain[0])
	return s
}

func (s *scene) logged(name string, options ...crltest.Option) *crltest.Cert {
	c := s.ca.Issue(name, options...)
	s.log.Admit(c)
	return c
}

// headOf has a node sign a head a little later than any so far.
func (s *scene) headOf(n *node.Node) proof.SignedHead {
	s.Advance(time.Second)
	check(s.t, n.Log.Tick(s.t.Context()))
	return must(n.Log.Head())
}

func (s *scene) head() proof.SignedHead { return s.headOf(s.log.Node()) }

func copyFolder(t *testing.T, from string) string {
	to := filepath.Join(t.TempDir(), "copy")
	check(t, os.CopyFS(to, os.DirFS(from)))
	return to
}

// twin returns a second log with the same keys and the history so far.
func (s *scene) twin() *node.Node {
	var dir string
	s.log.Restart(func(st store.Store) {
		check(s.t, st.Close())
		dir = copyFolder(s.t, string(s.log.Config.Dir))
	})
	n := must(node.Open(s.t.Context(), node.Config{Dir: logdir.Dir(dir), Clock: s.Clock()}))
	s.t.Cleanup(func() { check(s.t, n.Close()) })
	return n
}

func (s *scene) intercept(f func(http.ResponseWriter, *http.Request) bool) { s.log.Intercept.Store(&f) }

// show has the log's address answer from another node.
func (s *scene) show(n *node.Node) {
	s.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		n.Handler.ServeHTTP(w, r)
		return true
	})
}

// deafen has the log lose every revocation.
func (s *scene) deafen() {
	s.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		isRevocation := r.URL.Path == api.PathRevoke || r.URL.Path == api.PathCRL
		if isRevocation {
			http.Error(w, "", http.StatusBadGateway)
		}
		return isRevocation
	})
}

// A tray collects alerts.
type tray struct {
	mu     sync.Mutex
	alerts []alert.Alert
}

func (*tray) Name() string { return "tray" }

func (t *tray) Send(_ context.Context, a alert.Alert) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.alerts = append(t.alerts, a)
	return nil
}

func (t *tray) find(kind alert.Kind) (found []alert.Alert) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(t.alerts), func(a alert.Alert) bool { return a.Kind != kind })
}

// A member is a cosigner on loopback.
type member struct {
	*api.Client
	t        *testing.T
	cfg      cosigner.Config
	identity *proof.Cosigner
	tray     *tray
	stop     func()
}

type option func(*cosigner.Config, *cosigner.Setup)

// often is for a test that waits for a poll.
func often(c *cosigner.Config, _ *cosigner.Setup) { c.Monitor.Interval = 20 * time.Millisecond }

func (s *scene) member(options ...option) *member {
	m := &member{Client: &api.Client{URL: "http://" + testenv.FreeAddr(s.t), HTTP: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}, t: s.t, tray: new(tray)}
	m.cfg = cosigner.Config{
		Dir:     cosigner.Dir(filepath.Join(s.t.TempDir(), "cosigner")),
		Monitor: monitor.Config{Now: s.Now, Interval: time.Hour, RetryPause: time.Millisecond, Sinks: []alert.Sink{m.tray}},
	}
	setup := cosigner.Setup{Log: s.log.Identity, URL: m.URL}
	for _, option := range options {
		option(&m.cfg, &setup)
	}
	m.identity = must(m.cfg.Dir.Init(s.t.Context(), setup))
	check(s.t, m.start())
	s.t.Cleanup(func() { m.stop() })
	return m
}

func (m *member) start() error {
	c, err := cosigner.Open(m.t.Context(), m.cfg)
	if err != nil {
		return err
	}
	l := must(net.Listen("tcp", strings.TrimPrefix(m.URL, "http://")))
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- c.Serve(ctx, l) }()
	m.stop = sync.OnceFunc(func() {
		cancel()
		check(m.t, <-done)
		check(m.t, c.Close())
	})
	return nil
}

func (m *member) restart() {
	m.t.Helper()
	m.stop()
	check(m.t, m.start())
}

func (m *member) ledger() string { return string(m.cfg.Dir) + ".ledger" }

// ask returns the member's refusal of the certificate or of the whole request, or nil if it signs.
func (m *member) ask(head proof.SignedHead, c *crltest.Cert) error {
	out, err := m.Cosign(m.t.Context(), head, []proof.CertID{c.ID()})
	if err != nil {
		return err
	}
	verdict := out.Verdicts[0]
	if (verdict.Refusal == nil) == (verdict.Signature == nil) {
		m.t.Fatalf("the verdict is %+v", verdict)
	}
	if verdict.Refusal != nil {
		return verdict.Refusal
	}
	return nil
}

func (m *member) signs(head proof.SignedHead, certs ...*crltest.Cert) {
	m.t.Helper()
	for _, c := range certs {
		check(m.t, m.ask(head, c))
	}
}

func (m *member) refuses(head proof.SignedHead, c *crltest.Cert, code refusal.Code, text string) {
	m.t.Helper()
	crltest.Refused(m.t, m.ask(head, c), code, text)
}

func (m *member) revoke(c *crltest.Cert, reason proof.Reason) (*api.VetoReceipt, error) {
	return m.Veto(m.t.Context(), c.Chain.Raw(), must(proof.SignRevocation(c.Key, c.ID(), reason)))
}

func (m *member) push(list []byte) error {
	_, err := m.PushCRL(m.t.Context(), bytes.NewReader(list), nil)
	return err
}

func (m *member) get(path string) (status int, body string) {
	resp, err := m.HTTP.Get(m.URL + path)
	check(m.t, err)
	defer resp.Body.Close()
	return resp.StatusCode, string(must(io.ReadAll(resp.Body)))
}

func (m *member) awaitAlert(kind alert.Kind) alert.Alert {
	m.t.Helper()
	tlstest.Eventually(m.t, "an alert", func() bool { return len(m.tray.find(kind)) > 0 })
	return m.tray.find(kind)[0]
}

func (s *scene) committee(threshold int, members ...*member) *cosigning.Client {
	var identities []*proof.Cosigner
	for _, m := range members {
		identities = append(identities, m.identity)
	}
	return cosigning.New(must(proof.NewCommittee(s.log.Identity.ID(), threshold, identities)), cosigning.Config{HTTP: members[0].HTTP})
}

func (s *scene) collect(committee *cosigning.Client, head proof.SignedHead, c *crltest.Cert) cosigning.CertOutcome {
	return committee.Ask(s.t.Context(), must(s.log.Identity.VerifyHead(head)), []cosigning.Cert{{ID: c.ID(), Chain: c.Chain}}).Wait().Certs[0]
}

// handshake has a server present c, with a witness made with the log's trapdoor whatever c's status.
func (s *scene) handshake(committees []*proof.Committee, head proof.SignedHead, c *crltest.Cert, cosignatures ...proof.Cosignature) error {
	witness := cosigntest.Forge(s.t, must(s.log.Config.Dir.Keys()).Accumulator, head, c.ID())
	staple := must(x509ext.Staple{Head: head, Currency: witness, Cosignatures: cosignatures}.Marshal())
	cert := tls.Certificate{Certificate: c.Chain.Raw(), PrivateKey: c.Key, SignedCertificateTimestamps: [][]byte{x509ext.NewSCT(staple)}}

	v := must(verifier.New(verifier.Config{Logs: []*proof.Log{s.log.Identity}, Committees: committees, Now: s.Now}))
	roots := tlstest.Pool([]*x509.Certificate{s.root.Chain[0], s.stray.Chain[0]}...)
	client := v.TLSConfig(&tls.Config{RootCAs: roots, ServerName: c.Chain[0].DNSNames[0], Time: s.Now})
	_, err := tlstest.Handshake(s.t, client, &tls.Config{Certificates: []tls.Certificate{cert}})
	return err
}
