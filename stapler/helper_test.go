package stapler_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// patient keeps a loaded machine from ending a handshake's wait early.
const patient = time.Minute

// A fault stands between the stapler and the real log.
type fault func(w http.ResponseWriter, r *http.Request, log http.Handler)

func down(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	http.Error(w, "down", http.StatusBadGateway)
}

// A rig is a real log whose answers can be counted and spoilt, and what its staplers have said.
type rig struct {
	*logtest.Log
	tb    testing.TB
	fault atomic.Pointer[fault]

	mu       sync.Mutex
	requests map[string]int
	output   bytes.Buffer
	events   []stapler.Event
}

func newRig(tb testing.TB, cfg logtest.Config) *rig {
	r := &rig{tb: tb, requests: make(map[string]int)}
	cfg.Middleware = func(log http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			r.mu.Lock()
			r.requests[req.URL.Path]++
			r.mu.Unlock()
			if f := r.fault.Load(); f != nil && *f != nil {
				(*f)(w, req, log)
			} else {
				log.ServeHTTP(w, req)
			}
		})
	}
	r.Log = logtest.New(tb, cfg)
	return r
}

func (r *rig) spoil(f fault) { r.fault.Store(&f) }

// stall makes the log keep every request waiting until the result is called.
func (r *rig) stall() (resume func()) {
	gate := make(chan struct{})
	r.spoil(func(w http.ResponseWriter, req *http.Request, log http.Handler) {
		<-gate
		log.ServeHTTP(w, req)
	})
	resume = sync.OnceFunc(func() { close(gate) })
	r.tb.Cleanup(resume)
	return resume
}

func (r *rig) count(path string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.requests[path]
}

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.output.Write(p)
}

func (r *rig) said(text string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Count(r.output.String(), text)
}

func (r *rig) eventsOf(kind stapler.EventKind) []stapler.Event {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.events), func(e stapler.Event) bool { return e.Kind != kind })
}

func (r *rig) stapler(cfg stapler.Config) *stapler.Stapler {
	r.tb.Helper()
	cfg.Logs = append([]*proof.Log{r.Identity()}, cfg.Logs...)
	cfg.Now = r.Now
	cfg.Logger = slog.New(slog.NewTextHandler(r, nil))
	cfg.OnEvent = func(e stapler.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.events = append(r.events, e)
	}
	if cfg.Wait == 0 {
		cfg.Wait = patient
	}
	s, err := stapler.New(cfg)
	check(r.tb, err)
	r.tb.Cleanup(func() { s.Close() })
	return s
}

func (r *rig) verifier(cfg verifier.Config) *verifier.Verifier {
	r.tb.Helper()
	cfg.Logs = append([]*proof.Log{r.Identity()}, cfg.Logs...)
	cfg.Now = r.Now
	v, err := verifier.New(cfg)
	check(r.tb, err)
	r.tb.Cleanup(func() { v.Close() })
	return v
}

// client returns a client of name that does not enforce.
func (r *rig) client(name string) *tls.Config {
	return &tls.Config{ServerName: name, RootCAs: r.Roots(), Time: r.Now}
}

// visit makes a real handshake with an enforcing client, and wants the given verdict.
func (r *rig) visit(s *stapler.Stapler, cert tls.Certificate, want error) {
	r.tb.Helper()
	client := r.verifier(verifier.Config{}).TLSConfig(r.client(cert.Leaf.DNSNames[0]))
	if _, err := tlstest.Handshake(r.tb, client, server(s, cert)); !errors.Is(err, want) {
		r.tb.Fatalf("the handshake gave %v, want %v", err, want)
	}
}

// serve hands out a new copy each time, as certmagic does.
func serve(cert tls.Certificate) func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return new(cert), nil }
}

func server(s *stapler.Stapler, cert tls.Certificate) *tls.Config {
	return &tls.Config{GetCertificate: s.Wrap(serve(cert))}
}

// asking returns the hello of a client that asks for SCTs.
func asking() *tls.ClientHelloInfo { return &tls.ClientHelloInfo{Extensions: []uint16{0, 18}} }

// staplesOf returns the staples that s serves in the X.509 carrier.
func staplesOf(tb testing.TB, s *stapler.Stapler, cert tls.Certificate) [][]byte {
	tb.Helper()
	got, err := s.Wrap(serve(cert))(asking())
	check(tb, err)
	staples, err := x509ext.FromCertificate(got.Certificate[len(got.Certificate)-1])
	check(tb, err)
	return staples
}

func refresh(tb testing.TB, s *stapler.Stapler) {
	tb.Helper()
	check(tb, s.Refresh(context.Background()))
}

func wantStates(tb testing.TB, s *stapler.Stapler, want ...stapler.State) {
	tb.Helper()
	var got []stapler.State
	for _, status := range s.Certificates() {
		got = append(got, status.State)
	}
	if !slices.Equal(got, want) {
		tb.Fatalf("the states are %v, want %v", got, want)
	}
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func template(name string, notBefore time.Time, lifetime time.Duration) *x509.Certificate {
	return &x509.Certificate{DNSNames: []string{name}, NotBefore: notBefore, NotAfter: notBefore.Add(lifetime)}
}
