package crltest

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// A Log is a node on loopback. When the test ends its store is checked as "log verify" would,
// so every revocation that a test causes must have a good authority that is still stored.
type Log struct {
	API      *api.Client
	Identity *proof.Log
	Config   node.Config // read at each start

	// Intercept, if set, may answer a request in the log's place, and reports whether it did.
	Intercept atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]

	tb   testing.TB
	node atomic.Pointer[node.Node]
}

// Clock returns the world's clock, as one that a log believes.
func (w *World) Clock() ctlog.Clock {
	return ctlog.Clock{Now: w.Now, Elapsed: func() time.Duration { return w.Now().Sub(w.start) }, AcceptGap: true}
}

// Log starts a log. It sets the folder and the clock of cfg.
func (w *World) Log(cfg node.Config, roots ...*x509.Certificate) *Log {
	cfg.Dir, cfg.Clock = logdir.Dir(w.tb.TempDir()), w.Clock()
	l := &Log{tb: w.tb, Config: cfg}
	server := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if intercept := l.Intercept.Load(); intercept == nil || !(*intercept)(rw, r) {
			l.Node().Handler.ServeHTTP(rw, r)
		}
	}))
	l.API, l.Identity = &api.Client{URL: server.URL}, Must(cfg.Dir.Init(server.URL, roots, logdir.DefaultValidFor))
	l.node.Store(Must(node.Open(context.Background(), cfg)))
	w.tb.Cleanup(func() {
		server.Close()
		l.stopped(func(s store.Store) {
			if _, err := replay.VerifyStore(context.Background(), l.Identity, s, replay.StoreOptions{}); err != nil {
				w.tb.Errorf("the log does not verify: %v", err)
			}
		})
	})
	return l
}

// Node returns the running node.
func (l *Log) Node() *node.Node { return l.node.Load() }

func (l *Log) stopped(use func(store.Store)) {
	if err := l.Node().Close(); err != nil {
		l.tb.Error(err)
	}
	s := Must(node.Location{Folder: l.Config.Dir.DataDir()}.Open(context.Background(), slog.New(slog.DiscardHandler)))
	defer s.Close()
	use(s)
}

// Restart stops the log, lets each function at its store, and starts it again.
func (l *Log) Restart(meanwhile ...func(store.Store)) {
	l.stopped(func(s store.Store) {
		for _, f := range meanwhile {
			f(s)
		}
	})
	l.node.Store(Must(node.Open(context.Background(), l.Config)))
}

// AsFirstRelease restarts the log with the log.json that the first release would have written.
func (l *Log) AsFirstRelease() {
	l.Restart(func(store.Store) {
		if err := os.WriteFile(l.Config.Dir.LogFile(), Must(json.Marshal(l.Identity)), 0o644); err != nil {
			l.tb.Fatal(err)
		}
	})
}

// ID returns the certificate's ID.
func (c *Cert) ID() proof.CertID { return Must(proof.NewCertID(c.Chain[0], c.Chain.Issuer())) }

// Submit sends c's whole chain.
func (l *Log) Submit(c *Cert) error {
	_, err := l.API.AddChain(context.Background(), c.Chain.Raw(), entry.IsPrecert(c.Chain[0]))
	return err
}

// Admit fails the test unless each certificate is logged.
func (l *Log) Admit(certs ...*Cert) {
	l.tb.Helper()
	for _, c := range certs {
		if err := l.Submit(c); err != nil {
			l.tb.Fatalf("submitting %s: %v", c.Chain[0].Subject, err)
		}
	}
}

// Push sends a list, with the chain of its issuer if that is given.
func (l *Log) Push(list []byte, issuer ...*Cert) (*api.CRLReceipt, error) {
	var ders [][]byte
	for _, c := range issuer {
		ders = append(ders, c.Chain.Raw()...)
	}
	return l.API.PushCRL(context.Background(), bytes.NewReader(list), ders)
}

// Revoke revokes c with its own key.
func (l *Log) Revoke(c *Cert, reason proof.Reason) {
	Must(l.API.Revoke(context.Background(), c.Chain.Raw(), Must(proof.SignRevocation(c.Key, c.ID(), reason))))
}

// Status returns c's status.
func (l *Log) Status(c *Cert) proof.Status { return l.Node().Log.Status(c.ID()) }

// Expect fails the test unless each certificate has the status.
func (l *Log) Expect(want proof.Status, certs ...*Cert) {
	l.tb.Helper()
	for _, c := range certs {
		if got := l.Status(c); got != want {
			l.tb.Fatalf("%s is %v, want %v", c.Chain[0].Subject, got, want)
		}
	}
}

// Metric returns the value of the series with the given name and labels, as text.
func (l *Log) Metric(series string) string {
	resp, err := http.Get(l.API.URL + "/metrics")
	if err != nil {
		l.tb.Fatal(err)
	}
	defer resp.Body.Close()
	_, rest, _ := strings.Cut(string(Must(io.ReadAll(resp.Body))), "\n"+series+" ")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

// Refused fails the test unless err is a refusal with the code, whose message has the text.
func Refused(tb testing.TB, err error, code refusal.Code, text string) {
	tb.Helper()
	if refusal.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		tb.Fatalf("got %v (%q), want a refusal %q that says %q", err, refusal.CodeOf(err), code, text)
	}
}
