// Package logtest runs a real log and a CA inside a test, in the manner of net/http/httptest.
//
// The log listens on loopback, stores its data in the test's temporary folder and stops when the
// test ends. Its methods fail the test on an error, so call them from the test's goroutine.
// Pass [Log.Now] wherever a clock is taken, and [Log.Advance] stands in for waiting.
package logtest

import (
	"cmp"
	"context"
	"crypto/x509"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// A Config holds a Log's options. The zero Config is ready to use.
type Config struct {
	// ValidFor is how long a head is valid. The default is four hours.
	ValidFor time.Duration

	// Now is the clock that Advance adds to. The default is time.Now.
	Now func() time.Time

	// Roots are accepted as well as the log's own CA.
	Roots []*x509.Certificate

	// Sibling, if set, shares its CA and its clock with the new log, in place of Now.
	Sibling *Log

	// Middleware wraps the log's HTTP handler, to count, delay or spoil requests. The Log's own
	// methods do not pass through it.
	Middleware func(http.Handler) http.Handler
}

// A Log is a running log with a CA whose certificates it accepts.
type Log struct {
	tb       testing.TB
	dir      logdir.Dir
	identity *proof.Log
	ca       *testca.CA
	clock    *clock
	node     atomic.Pointer[node.Node]
	client   *logclient.Client
}

// A clock is shared by sibling logs.
type clock struct {
	base   func() time.Time
	offset atomic.Int64
	logs   []*Log

	// advancing is held from a move of the clock until every log has signed a head at the new time.
	advancing sync.RWMutex
}

// awaitHeads keeps a request that the move itself set off from getting a head from before it.
func (c *clock) awaitHeads() {
	c.advancing.RLock()
	defer c.advancing.RUnlock()
}

// New starts a log.
func New(tb testing.TB, cfg Config) *Log {
	tb.Helper()
	l := &Log{tb: tb, dir: logdir.Dir(tb.TempDir()), clock: &clock{base: time.Now}}
	var err error
	if cfg.Now != nil {
		l.clock.base = cfg.Now
	}
	if cfg.Sibling != nil {
		l.ca = cfg.Sibling.ca
		l.clock = cfg.Sibling.clock
	} else {
		l.ca, err = testca.New(l.Now)
		l.check(err)
	}
	l.clock.logs = append(l.clock.logs, l)

	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		l.clock.awaitHeads()
		l.node.Load().Handler.ServeHTTP(w, r)
	})
	direct := &http.Client{Transport: handlerTransport{Handler: handler}}
	if cfg.Middleware != nil {
		handler = cfg.Middleware(handler)
	}
	server := httptest.NewUnstartedServer(handler)
	// Close waits for requests, and a follower whose connection is closed at once starts another.
	serving, stopServing := context.WithCancel(context.Background())
	server.Config.BaseContext = func(net.Listener) context.Context { return serving }
	tb.Cleanup(func() {
		stopServing()
		server.CloseClientConnections()
		server.Close()
		if n := l.node.Load(); n != nil {
			l.check(n.Close())
		}
	})

	roots := append([]*x509.Certificate{l.ca.Root}, cfg.Roots...)
	l.identity, err = l.dir.Init("http://"+server.Listener.Addr().String(), roots, cmp.Or(cfg.ValidFor, logdir.DefaultValidFor))
	l.check(err)
	l.client = logclient.New(l.identity, logclient.Config{HTTPClient: direct, Now: l.Now})
	l.open()
	server.Start()
	return l
}

// A handlerTransport serves requests in memory, without the network or the Middleware.
type handlerTransport struct{ http.Handler }

func (t handlerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	t.ServeHTTP(w, r.Clone(r.Context()))
	return w.Result(), nil
}

func (l *Log) check(err error) {
	l.tb.Helper()
	if err != nil {
		l.tb.Fatalf("logtest: %v", err)
	}
}

func (l *Log) open() {
	l.tb.Helper()
	start := l.Now()
	// Elapsed follows Now, so that the log does not take Advance for a faulty clock.
	believed := ctlog.Clock{Now: l.Now, Elapsed: func() time.Duration { return l.Now().Sub(start) }, AcceptGap: true}
	n, err := node.Open(context.Background(), node.Config{Dir: l.dir, Clock: believed})
	l.check(err)
	l.node.Store(n)
}

// Restart stops the log and starts it again from what it stored, at the same address.
func (l *Log) Restart() {
	l.tb.Helper()
	l.check(l.node.Load().Close())
	l.open()
}

// Identity returns what verifiers and staplers need to know of the log.
func (l *Log) Identity() *proof.Log { return l.identity }

// File returns the path of the log's log.json.
func (l *Log) File() string { return l.dir.LogFile() }

// Now reads the log's clock. It is safe to call from any goroutine.
func (l *Log) Now() time.Time { return l.clock.base().Add(time.Duration(l.clock.offset.Load())) }

// Advance moves the clock forward. When it returns, the log and its siblings have expired what
// was due and have signed a head at the new time.
func (l *Log) Advance(d time.Duration) {
	l.tb.Helper()
	if d < 0 {
		l.tb.Fatal("logtest: a log's clock cannot go back")
	}
	l.clock.advancing.Lock()
	defer l.clock.advancing.Unlock()
	l.clock.offset.Add(int64(d))
	for _, log := range l.clock.logs {
		err := log.node.Load().Log.Tick(context.Background())
		if refusal.CodeOf(err) != refusal.Unavailable { // a sibling whose test has ended
			l.check(err)
		}
	}
}
