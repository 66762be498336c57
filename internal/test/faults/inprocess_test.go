//go:build unix

package faults

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/server"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// A replica is a log inside the test's process, where its store and clock can be meddled with.
type replica struct {
	*ctlog.Log
	http.Handler
	Close func()
	logs  *lockedBuffer
}

func (s *site) openStore(fs vfs.FS) store.Store {
	s.t.Helper()
	st, err := embedded.Open(fs, "data", slog.New(slog.DiscardHandler))
	check(s.t, err)
	s.t.Cleanup(func() { _ = st.Close() }) // a broken one may say so again
	return st
}

// open starts a log and routes the site's requests to it. Only cfg.Store is required.
func (s *site) open(cfg ctlog.Config) (*replica, error) {
	s.t.Helper()
	r := &replica{logs: new(lockedBuffer)}
	roots, _, err := s.dir.Roots()
	check(s.t, err)
	cfg.Keys, err = s.dir.Keys()
	check(s.t, err)
	cfg.Identity = s.identity
	cfg.Logger = slog.New(slog.NewTextHandler(r.logs, nil))
	if cfg.Anchor == nil {
		cfg.Anchor = new(anchor)
	}
	r.Log, err = ctlog.Open(s.t.Context(), cfg)
	if err != nil {
		return nil, err
	}
	api := server.Config{Log: r.Log, Roots: func() *chain.Roots { return roots }, Logger: cfg.Logger, Metrics: prometheus.NewRegistry()}
	api.CRLs, err = crlwatch.Open(s.t.Context(), crlwatch.Config{Log: r.Log, Store: cfg.Store, Roots: api.Roots, Logger: api.Logger, Metrics: api.Metrics})
	if err != nil {
		r.Log.Close()
		return nil, err
	}
	r.Close = sync.OnceFunc(func() {
		api.CRLs.Close()
		r.Log.Close()
	})
	s.t.Cleanup(r.Close)
	r.Handler = server.New(api)
	s.route(r)
	return r, nil
}

func (s *site) mustOpen(cfg ctlog.Config) *replica {
	s.t.Helper()
	r, err := s.open(cfg)
	check(s.t, err)
	return r
}

func get(h http.Handler, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w
}

// verifyStore is "log verify" for a store that is not on disk.
func (s *site) verifyStore(st store.Store, heads ...proof.SignedHead) error {
	_, err := replay.VerifyStore(s.t.Context(), s.identity, st, replay.StoreOptions{Heads: heads})
	return err
}

// wantHalted checks that r says why, signs nothing, and tells whoever watches it.
func (s *site) wantHalted(r *replica, why string) {
	s.t.Helper()
	wantError(s.t, r.Ready(), why)
	if !errors.Is(r.Ready(), ctlog.ErrHalted) || !strings.Contains(r.logs.String(), why) {
		s.t.Fatalf("Ready = %v; the logs:\n%s", r.Ready(), r.logs)
	}
	if _, err := r.Submit(s.t.Context(), s.issue().chain); err == nil {
		s.t.Error("a halted log took a certificate")
	}
	for _, path := range []string{"/readyz", "/ct/v1/get-sth", "/ctstaple/v1/head", "/ctstaple/v1/recent-revocations"} {
		if w := get(r, path); w.Code != http.StatusServiceUnavailable || w.Header().Get("Retry-After") == "" {
			s.t.Errorf("%s: %d %s", path, w.Code, w.Body)
		}
	}
	if metrics := get(r, "/metrics").Body.String(); !strings.Contains(metrics, "ctstaple_log_halted 1") || get(r, "/healthz").Code != http.StatusOK {
		s.t.Errorf("a halted log should be healthy and show its halt:\n%s", metrics)
	}
}

// An anchor is the record of the last head, in memory.
type anchor struct {
	mu     sync.Mutex // guards heads
	heads  []proof.SignedHead
	around around
}

func (a *anchor) Load() ([]proof.SignedHead, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.heads), nil
}

func (a *anchor) Save(head proof.SignedHead) error {
	return a.around.call("Save", func() error {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.heads = []proof.SignedHead{head}
		return nil
	})
}

// An around wraps each storage operation. It may skip run or replace its result, to inject a fault.
type around func(op string, run func() error) error

func (a around) call(op string, run func() error) error {
	if a == nil {
		return run()
	}
	return a(op, run)
}

// A proxy passes each operation through around, to a store that can be swapped.
type proxy struct {
	store.Store // for the methods that a log does not call
	target      atomic.Pointer[store.Store]
	stale       atomic.Pointer[[]byte] // what Head returns, if set
	around      around
}

func newProxy(target store.Store, a around) *proxy {
	p := &proxy{Store: target, around: a}
	p.target.Store(&target)
	return p
}

func through[T any](p *proxy, op string, f func(store.Store) (T, error)) (value T, err error) {
	err = p.around.call(op, func() (err error) {
		value, err = f(*p.target.Load())
		return err
	})
	return value, err
}

func (p *proxy) Head(ctx context.Context) ([]byte, error) {
	if stale := p.stale.Load(); stale != nil {
		return *stale, nil
	}
	return through(p, "Head", func(s store.Store) ([]byte, error) { return s.Head(ctx) })
}

func (p *proxy) Entries(ctx context.Context, start uint64, n int) ([][]byte, error) {
	return through(p, "Entries", func(s store.Store) ([][]byte, error) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		return s.Entries(ctx, start, n)
	})
}

func (p *proxy) Get(ctx context.Context, key string) ([]byte, error) {
	return through(p, "Get", func(s store.Store) ([]byte, error) { return s.Get(ctx, key) })
}

func (p *proxy) Keys(ctx context.Context, prefix string) ([]string, error) {
	return through(p, "Keys", func(s store.Store) ([]string, error) { return s.Keys(ctx, prefix) })
}

func (p *proxy) Append(ctx context.Context, b store.Batch) error {
	return p.around.call("Append", func() error { return (*p.target.Load()).Append(ctx, b) })
}

func (p *proxy) Put(ctx context.Context, key string, value []byte) error {
	return p.around.call("Put", func() error { return (*p.target.Load()).Put(ctx, key, value) })
}

// A shared store's lock excludes nobody, since safety must not rest on it.
type shared struct{ *proxy }

func (s shared) Lock(context.Context) (func(), error) {
	return func() {}, s.around.call("Lock", func() error { return nil })
}

// A clock is the system's, with a step that the monotonic clock does not take.
type clock struct{ step atomic.Int64 }

func (c *clock) set(d time.Duration) { c.step.Store(int64(d)) }
func (c *clock) now() time.Time      { return time.Now().Add(time.Duration(c.step.Load())) }

// sizeAfterStart starts and stops a log on disk.
func (s *site) sizeAfterStart(disk vfs.FS, record *anchor) (uint64, error) {
	st, err := embedded.Open(disk, "data", slog.New(slog.DiscardHandler))
	if err != nil {
		return 0, err
	}
	defer st.Close()
	r, err := s.open(ctlog.Config{Store: st, Anchor: &anchor{heads: record.heads}})
	if err != nil {
		return 0, err
	}
	defer r.Close()
	return r.Stats().Size, nil
}
