// Package crlwatch carries CAs' revocations into a log.
//
// A [Watcher] fetches the CRLs that the log's certificates point to, and takes others from anyone.
// It holds the latest list of each series, in memory and in the log's store, where replicas and
// later runs find it.
//
// A list is held before the log is swept for the certificates it names, and a submission is checked
// again after it is logged. So when the two race, one of them sees the other.
package crlwatch

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/log/crlfetch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
)

// A Policy is the operator's choices. The zero Policy fetches nothing and requires nothing.
type Policy struct {
	Interval     time.Duration // between fetches of one URL
	AllowPrivate bool          // fetch from any address
	Require      bool          // admit only certificates that usable lists cover
}

// A Config describes a Watcher.
type Config struct {
	Policy
	Log     *ctlog.Log
	Store   store.Store
	Roots   func() *chain.Roots
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// limits bound a Watcher. No one issuer can use up a total.
type limits struct {
	urls, urlsPerIssuer       int
	lists, listsPerIssuer     int
	serials, serialsPerIssuer int // of 16 to 20 bytes
	departed                  int // of one series

	// wait is how long a fetch may hold up submissions, counted from its start.
	wait time.Duration
}

func defaultLimits() limits {
	return limits{
		urls: 8192, urlsPerIssuer: 1024,
		lists: 16384, listsPerIssuer: 2048,
		serials: 32 << 20, serialsPerIssuer: 8 << 20,
		departed: 1 << 18,
		wait:     3 * time.Second,
	}
}

const (
	housekeepEvery = time.Minute
	resweepEvery   = time.Hour
)

// A Watcher is safe for concurrent use.
type Watcher struct {
	cfg     Config
	limits  limits
	fetcher *crlfetch.Fetcher
	metrics metrics

	// First fetches have their own gate, so that no round of polling delays a submission.
	polls, firsts *gate
	parsing       chan struct{} // large lists being parsed

	mu        sync.RWMutex
	held      map[string][]*held // by the signer's SubjectPublicKeyInfo; a slice is never changed
	sources   map[sourceKey]*source
	perIssuer map[string]int // sources, by the issuer's DER
	closed    bool

	storing sync.Mutex      // orders changes to held and to the store, and guards what follows
	seen    map[string]bool // the records that have been read
	version string          // of the store's records, when they were last read
	unused  map[entry.Digest]time.Time

	familyMu sync.Mutex
	families map[ctlog.FamilyKey]*family
	issuers  map[entry.Digest]*x509.Certificate // of every family met

	life    context.Context // of fetches, which outlive the submissions that start them
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open reads the lists in the store and starts watching. Close the Watcher before its log.
func Open(ctx context.Context, cfg Config) (*Watcher, error) {
	w := &Watcher{
		cfg:     cfg,
		limits:  defaultLimits(),
		fetcher: crlfetch.New(crlfetch.Config{AllowPrivate: cfg.AllowPrivate}),
		polls:   newGate(), firsts: newGate(), parsing: make(chan struct{}, 2),
		held: make(map[string][]*held), sources: make(map[sourceKey]*source), perIssuer: make(map[string]int),
		seen: make(map[string]bool), unused: make(map[entry.Digest]time.Time),
		families: make(map[ctlog.FamilyKey]*family), issuers: make(map[entry.Digest]*x509.Certificate),
	}
	if err := w.load(ctx); err != nil {
		return nil, fmt.Errorf("reading the stored CRLs: %w", err)
	}
	w.life, w.stop = context.WithCancel(context.WithoutCancel(ctx))
	w.registerMetrics()
	w.running.Go(w.run)
	return w, nil
}

// Close stops the Watcher and its fetches.
func (w *Watcher) Close() {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	w.stop()
	w.running.Wait()
}

func (w *Watcher) run() {
	period := time.Second
	if w.cfg.Interval > 0 {
		period = min(period, max(w.cfg.Interval/4, 10*time.Millisecond))
	}
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	kept, reswept, failing := time.Now(), time.Now(), false
	for {
		if time.Since(reswept) > resweepEvery {
			// For a submission that was logged after its replica had gone.
			reswept = time.Now()
			for _, h := range w.all() {
				h.swept.Store(false)
			}
		}
		err := w.step(w.life)
		if err == nil && time.Since(kept) > housekeepEvery {
			kept, err = time.Now(), w.housekeep(w.life)
		}
		if err != nil && !failing && w.life.Err() == nil {
			w.cfg.Logger.Warn("CRLs cannot be applied for now", "cause", err)
		}
		failing = err != nil
		select {
		case <-w.life.Done():
			return
		case <-ticker.C:
		}
	}
}

// step starts the fetches that are due, reads what other replicas have learnt, and finishes any
// sweep that a failure or a restart cut short.
func (w *Watcher) step(ctx context.Context) error {
	if err := w.poll(ctx); err != nil {
		return err
	}
	if err := w.refresh(ctx); err != nil {
		return err
	}
	var failure error
	for _, h := range w.all() {
		_, err := w.settle(ctx, h)
		failure = cmp.Or(failure, err)
	}
	return failure
}
