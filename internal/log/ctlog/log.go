// Package ctlog is the log itself: it orders writes, signs heads and makes proofs.
//
// One goroutine, the sequencer, makes every change. It stages a batch of writes beside the
// published state, commits them to the store under a new head by compare-and-swap, and only then
// publishes them. So a reader sees one head with exactly its trees and its accumulator, and
// replicas that share a store need no leader.
//
// Whether a certificate may enter at all is decided before it gets here, in package admission.
package ctlog

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"errors"
	"log/slog"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// Keys are a log's secrets.
type Keys struct {
	Signing     *ecdsa.PrivateKey
	Accumulator *accumulator.Secret
}

// A Config describes a log. Every field but Clock and State is required.
type Config struct {
	Identity *proof.Log
	Keys     Keys
	Store    store.Store
	Anchor   Anchor
	Logger   *slog.Logger
	Clock    Clock
	State    state.State // fresh from state.Open; by default, one in memory
}

// A Log is a running log, put together from its parts. All of them are safe for concurrent use.
type Log struct {
	*Submitter
	*Revoker
	*Prover
	*Feed
	*Index
	*EntryReader

	identity  *proof.Log
	health    *health
	clock     *clockGuard
	sequencer *sequencer
	refresher *refresher
	presenter *presenter
	scrubber  *scrubber
	committer *committer
	ownState  *state.Disk // nil if the caller gave one
}

// Open brings the log's state up to its store, checks it against the stored head and the anchor,
// and starts the sequencer. The caller closes the store and the state, after the log.
func Open(ctx context.Context, cfg Config) (*Log, error) {
	sameKeys := cfg.Keys.Signing.PublicKey.Equal(cfg.Identity.PublicKey()) &&
		bytes.Equal(cfg.Keys.Accumulator.Public().Bytes(), cfg.Identity.AccumulatorKey())
	if !sameKeys {
		return nil, errors.New("the keys are not the ones in log.json")
	}
	if cfg.State != nil {
		return start(ctx, cfg)
	}

	inMemory, err := state.Open(cache.Config{}, cfg.Keys.Accumulator)
	if err != nil {
		return nil, err
	}
	cfg.State = inMemory
	l, err := start(ctx, cfg)
	if err != nil {
		return nil, errors.Join(err, inMemory.Close())
	}
	l.ownState = inMemory
	return l, nil
}

func start(ctx context.Context, cfg Config) (*Log, error) {
	health := &health{logger: cfg.Logger, cacheErr: cfg.State.Err}
	clock := newClockGuard(cfg.Clock)
	signer := signer{identity: cfg.Identity, key: cfg.Keys.Signing}
	published := published{state: cfg.State, health: health}
	entries := &EntryReader{store: cfg.Store, published: published, health: health}

	committer := newCommitter(cfg, health, clock, signer, entries)
	news := newNews(published, committer.heartbeat)
	sequencer := newSequencer(health, committer, news.check)
	err := sequencer.start(ctx)
	if err != nil && cfg.State.Err() != nil && health.haltReason() == nil { // the first round met damage in the cache
		err = sequencer.start(ctx)
	}
	if err != nil {
		committer.distrustIfHalted()
		return nil, err
	}

	longestValidity, err := recordValidity(ctx, cfg.Store, cfg.Identity.ValidFor())
	if err != nil { // a replica serves proofs even while its store is away
		cfg.Logger.Warn("the list of recent revocations may reach back only the present validity", "cause", err)
	}

	scrubber := startScrubber(ctx, entries, published, health)
	refresher := newRefresher(cfg.Store, published, health, sequencer)
	return &Log{
		Submitter:   newSubmitter(published, entries, clock, signer, refresher, sequencer),
		Revoker:     newRevoker(published, sequencer),
		Prover:      &Prover{published: published, health: health, signer: signer, longestValidity: longestValidity},
		Feed:        startFeed(ctx, published, signer, news, refresher),
		Index:       &Index{published: published, sequencer: sequencer, scrubber: scrubber},
		EntryReader: entries,
		identity:    cfg.Identity,
		health:      health,
		clock:       clock,
		sequencer:   sequencer,
		refresher:   refresher,
		scrubber:    scrubber,
		committer:   committer,
		presenter:   newPresenter(cfg.Identity, published, refresher, sequencer),
	}, nil
}

// Close finishes the batch being written and stops the sequencer.
func (l *Log) Close() {
	l.stopFeed()
	l.scrubber.close()
	l.sequencer.close()
	l.committer.distrustIfHalted()
	if l.ownState != nil {
		l.ownState.Close()
	}
}

// Identity returns the log's public identity.
func (l *Log) Identity() *proof.Log { return l.identity }

// Now reads the log's clock, less any jump that the log has refused to follow.
func (l *Log) Now() time.Time { return l.clock.believed() }

// Ready returns why the log is not signing heads, or nil if it is.
func (l *Log) Ready() error { return l.health.ready() }

// Tick returns once the log has caught up with its store and its clock: what was due to expire
// has expired, and the head is signed at the present time.
func (l *Log) Tick(ctx context.Context) error { return l.sequencer.writeUrgently(ctx, tick) }

// Refresh brings a replica up to date with the others, so that a client reads its own writes
// wherever it lands. If the store is slow or away it reports false, and the published head will do.
func (l *Log) Refresh(ctx context.Context) (current bool) { return l.refresher.refresh(ctx) }

// Present compares a head that someone has with the log's history. If the log signed it and has
// lost it, the log halts, and stays halted across restarts.
func (l *Log) Present(ctx context.Context, head proof.SignedHead) error {
	return l.presenter.present(ctx, head)
}
