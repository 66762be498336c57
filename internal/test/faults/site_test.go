//go:build unix

package faults

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/cli"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// asCommand makes the test binary the ctstaple command, which saves linking another.
const asCommand = "FAULTS_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		os.Exit(cli.Main())
	}
	os.Exit(m.Run())
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func eventually(t *testing.T, what string, limit time.Duration, done func() bool) time.Duration {
	t.Helper()
	start := time.Now()
	for !done() {
		if time.Since(start) > limit {
			t.Fatalf("waited %v for %s", limit, what)
		}
		time.Sleep(5 * time.Millisecond)
	}
	return time.Since(start)
}

// A site is a log's folder, its CA and its public address, with all that the log has promised.
type site struct {
	t        *testing.T
	dir      logdir.Dir
	identity *proof.Log
	ca       *testca.CA
	client   *logclient.Client
	monitor  string // its state

	backends atomic.Pointer[[]http.Handler] // which take requests in turn
	turn     atomic.Uint64

	mu       sync.Mutex // guards promises
	promises map[proof.CertID]promise
}

// A promise is an acknowledged write. One whose revocation is in doubt may have either status.
type promise struct {
	cert    logclient.Cert
	status  proof.Status
	index   uint64
	inDoubt bool
}

func newSite(t *testing.T) *site {
	t.Helper()
	s := &site{t: t, dir: logdir.Dir(t.TempDir()), monitor: t.TempDir(), promises: make(map[proof.CertID]promise)}
	s.route()
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if backends := *s.backends.Load(); len(backends) == 0 {
			w.WriteHeader(http.StatusBadGateway)
		} else {
			backends[s.turn.Add(1)%uint64(len(backends))].ServeHTTP(w, r)
		}
	}))
	t.Cleanup(front.Close)
	var err error
	s.ca, err = testca.New(time.Now)
	check(t, err)
	s.identity, err = s.dir.Init(front.URL, []*x509.Certificate{s.ca.Root}, logdir.DefaultValidFor)
	check(t, err)
	s.client = logclient.New(s.identity, logclient.Config{})
	return s
}

func (s *site) route(backends ...http.Handler) { s.backends.Store(&backends) }

type cert struct {
	logclient.Cert
	chain chain.Chain
	key   crypto.Signer
}

func (s *site) issue() cert { return s.issueFrom(s.ca.Template("www.example.com"), nil) }

// issueFrom may be called from any goroutine.
func (s *site) issueFrom(template *x509.Certificate, key crypto.Signer) cert {
	issued, err := s.ca.Sign(template, key)
	if err != nil {
		panic(err)
	}
	id, err := proof.NewCertID(issued.Leaf, s.ca.Intermediate)
	if err != nil {
		panic(err)
	}
	return cert{
		Cert:  logclient.Cert{Leaf: issued.Leaf, ID: id},
		chain: chain.Chain{issued.Leaf, s.ca.Intermediate, s.ca.Root},
		key:   issued.PrivateKey.(crypto.Signer),
	}
}

func (s *site) note(c cert, change func(*promise)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.promises[c.ID]
	p.cert = c.Cert
	change(&p)
	s.promises[c.ID] = p
}

func (s *site) promised() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.promises)
}

func (s *site) submit(ctx context.Context, c cert) error {
	receipt, err := s.client.Submit(ctx, c.chain)
	if err == nil {
		s.note(c, func(p *promise) {
			p.status = proof.Current
			p.index = receipt.Index
		})
	}
	return err
}

func (s *site) revoke(ctx context.Context, c cert, reason proof.Reason) error {
	request, err := proof.SignRevocation(c.key, c.ID, reason)
	if err != nil {
		return err
	}
	s.note(c, func(p *promise) { p.inDoubt = true })
	proofs, err := s.client.Revoke(ctx, c.chain, request)
	if err == nil {
		s.note(c, func(p *promise) {
			p.status = proof.Revoked
			p.index = proofs.Index
			p.inDoubt = false
		})
	}
	return err
}

// write logs two certificates and revokes one, which makes three entries.
func (s *site) write() {
	s.t.Helper()
	gone := s.issue()
	check(s.t, s.submit(s.t.Context(), s.issue()))
	check(s.t, s.submit(s.t.Context(), gone))
	check(s.t, s.revoke(s.t.Context(), gone, proof.Withdrawn))
}

// command runs ctstaple, and returns what it printed.
func (s *site) command(status int, args ...string) string {
	s.t.Helper()
	var out lockedBuffer
	if got := cli.Run(s.t.Context(), args, nil, &out, &out); got != status {
		s.t.Fatalf("%v: exit status %d, want %d\n%s", args[:2], got, status, &out)
	}
	return out.String()
}

// audit has the running log prove every promise, to a client that has seen all its heads, and
// has a monitor go on from where it last stopped.
func (s *site) audit() {
	s.t.Helper()
	s.checkPromises()
	s.command(0, "monitor", "--once", "--log", s.dir.LogFile(), "--state", s.monitor)
}

func (s *site) checkPromises() {
	s.t.Helper()
	var certs []logclient.Cert
	for _, p := range s.promises {
		certs = append(certs, p.cert)
	}
	proofs, err := s.client.Prove(s.t.Context(), certs)
	check(s.t, err)
	for i, got := range proofs {
		want := s.promises[certs[i].ID]
		if kept := got.Status == want.status && got.Index == want.index; !kept && (!want.inDoubt || got.Status != proof.Revoked) {
			s.t.Fatalf("certificate %v is %v by entry %d; the log promised %v by entry %d", want.cert.ID, got.Status, got.Index, want.status, want.index)
		}
	}
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
