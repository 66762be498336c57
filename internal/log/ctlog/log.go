// Package ctlog is the log itself: it orders writes, signs heads and makes proofs.
//
// One goroutine, the sequencer, makes every change. It stages a group of writes beside the
// published state, commits them to the store under a new head by compare-and-swap, and only then
// publishes them. So a reader sees one head with exactly its trees and its accumulator, and
// replicas that share a store need no leader.
package ctlog

import (
	"context"
	"crypto/ecdsa"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// ErrHalted means that the log has found its state in doubt and signs nothing more.
var ErrHalted = errors.New("the log has stopped signing")

// Keys are a log's secrets.
type Keys struct {
	Signing     *ecdsa.PrivateKey
	Accumulator *accumulator.Secret
}

// A Config describes a log. Every field but Clock is required.
type Config struct {
	Identity *proof.Log
	Keys     Keys
	Store    store.Store
	Anchor   Anchor
	Logger   *slog.Logger
	Clock    Clock
}

// A Log is a running log. It is safe for concurrent use.
type Log struct {
	cfg    Config
	shared store.Shared // nil unless other processes write to the store

	mu        sync.RWMutex // held by readers, and by the sequencer while it publishes
	published state

	// The sequencer's own.
	tree     searchtree.Tree
	expiries expiryHeap
	clock    clockGuard
	unsure   bool // the store may hold a head that is not published
	anchored uint64
	claims   []claim
	loaded   map[string]bool // keys of the stored claims that are dealt with

	writes, urgent chan *op
	stop           context.CancelFunc
	stopped        chan struct{}

	halted    atomic.Pointer[error]     // final
	trouble   atomic.Pointer[error]     // why the last round failed, if it did
	busy      atomic.Pointer[time.Time] // when the round under way began
	issuers   sync.Map                  // entry.Digest to DER
	recent    recentList
	refresher refresher

	// What anyone can ask for again and again takes a bounded share of the processor and the store.
	presenters, revokers, resubmitters gate
}

// Open rebuilds the log's state from its store, checks it against the stored head and the
// anchor, and starts the sequencer. The caller closes the store, after the log.
func Open(ctx context.Context, cfg Config) (*Log, error) {
	if !cfg.Keys.Signing.PublicKey.Equal(cfg.Identity.PublicKey()) ||
		string(cfg.Keys.Accumulator.Public().Bytes()) != string(cfg.Identity.AccumulatorKey()) {
		return nil, errors.New("the keys are not the ones in log.json")
	}
	l := &Log{
		cfg:     cfg,
		clock:   clockGuard{Clock: cfg.Clock.withDefaults()},
		writes:  make(chan *op, maxQueue),
		urgent:  make(chan *op, maxQueue),
		stopped: make(chan struct{}),
		loaded:  make(map[string]bool),

		refresher:  refresher{turn: make(gate, 1)},
		presenters: make(gate, 1), revokers: make(gate, 2), resubmitters: make(gate, 4),
	}
	l.shared, _ = cfg.Store.(store.Shared)
	l.published.init(accumulator.NewSet(cfg.Keys.Accumulator))

	// The anchor is read first: a replica may move it on while this one loads.
	anchors, err := cfg.Anchor.Load()
	if err != nil {
		return nil, err
	}
	for _, head := range anchors {
		l.claims = append(l.claims, claim{head, "on record"})
	}
	if err := l.reconcile(ctx, true); err != nil {
		return nil, err
	}
	if l.round(ctx, nil); l.Ready() != nil && (l.shared == nil || l.published.head == nil || l.halted.Load() != nil) {
		return nil, l.Ready()
	}
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	go l.sequence(ctx)
	return l, nil
}

// Close finishes the group being written and stops the sequencer.
func (l *Log) Close() {
	l.stop()
	<-l.stopped
}

// Identity returns the log's public identity.
func (l *Log) Identity() *proof.Log { return l.cfg.Identity }

// Now reads the log's clock, less any jump that the log has refused to follow.
func (l *Log) Now() time.Time { return l.clock.believed() }

// Ready returns why the log is not signing heads, or nil if it is.
func (l *Log) Ready() error {
	for _, reason := range []*error{l.halted.Load(), l.trouble.Load()} {
		if reason != nil {
			return *reason
		}
	}
	return l.stuck()
}

// stuck reports a round that does not end, as when a disk hangs: no timeout interrupts that.
func (l *Log) stuck() error {
	if since := l.busy.Load(); since != nil && time.Since(*since) > maxRound {
		return fmt.Errorf("the log has been waiting for its storage since %s", since.UTC().Format(time.RFC3339))
	}
	return nil
}

// halt stops the log for good and returns the reason, which wraps ErrHalted.
func (l *Log) halt(cause error) error {
	err := fmt.Errorf("%w: %w", ErrHalted, cause)
	if l.halted.CompareAndSwap(nil, &err) {
		l.cfg.Logger.Error(ErrHalted.Error(), "cause", cause)
	}
	return err
}

// storeError halts the log if err shows that its store is damaged.
func (l *Log) storeError(err error) error {
	if errors.Is(err, store.ErrBroken) || errors.Is(err, store.ErrDamagedBlob) {
		return l.halt(err)
	}
	return fmt.Errorf("storage: %w", err)
}

// read runs f on the published state, which stays as it is meanwhile; f must be quick.
// A halted log vouches for nothing, not even its last head, which may be a restored one.
func (l *Log) read(f func(*state) error) error {
	if l.halted.Load() != nil {
		return refusal.Errorf(refusal.Unavailable, "%v", ErrHalted)
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return f(&l.published)
}
