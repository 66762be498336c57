package state

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// Disk is a State in a cache on disk.
type Disk struct {
	db     *cache.DB
	secret *accumulator.Secret
	bytes  int64

	// mu guards what published points to. The writer, which alone changes that, reads it without.
	// Reset replaces the pointer, under mu too.
	mu        sync.RWMutex
	published atomic.Pointer[tables]

	// The writer's own.
	search     *searchtree.Tree
	recorder   *recorder
	distrusted bool
}

// Open returns the state at a cache's last checkpoint, or an empty one if there is no sound one. The
// caller must see that it leads to the stored head before it publishes that.
//
// cfg.Bytes is for all that the state keeps in memory but the accumulator's elements.
func Open(cfg cache.Config, secret *accumulator.Secret) (*Disk, error) {
	d := &Disk{secret: secret, bytes: cmp.Or(cfg.Bytes, cache.DefaultBytes)}
	cfg.Bytes = d.bytes / 2
	db, err := cache.Open(cfg)
	if err != nil {
		return nil, err
	}
	d.db = db

	if err := d.load(); err != nil {
		cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).Warn("the cache is of no use, and will be built again", "cause", err)
		if err := d.Reset(); err != nil {
			return nil, errors.Join(err, db.Close())
		}
	}
	return d, nil
}

// resume makes a checkpoint the state.
func (d *Disk) resume(from checkpoint, set *accumulator.Set) {
	d.search = searchtree.Open(d.db.Pages(tablePages), from.Search, d.bytes*3/8)
	t := &tables{Hashes: d.db.Hashes(tableHashes), db: d.db, search: d.search.View, pages: d.search.Err, set: set, totals: from.Totals}
	d.recorder = &recorder{
		tables:   t,
		families: newFamilyBook(d.db),
		expiries: &expiryQueue{db: d.db, soonest: from.SoonestExpiry},
		buckets:  make(map[int]bool),
	}
	d.published.Store(t)
}

// Close makes a last checkpoint, or empties a damaged cache. The writer must have stopped.
func (d *Disk) Close() error {
	var err error
	if d.Err() == nil && d.recorder.entries > 0 {
		err = d.save()
	}
	if d.Err() != nil {
		err = d.Reset()
	}
	return errors.Join(err, d.db.Close())
}

// Read implements State.
func (d *Disk) Read(f func(View) error) error {
	return d.read(func(t *tables) error { return f(t) })
}

func (d *Disk) read(f func(*tables) error) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	t := d.published.Load()
	if t.head == nil {
		return ErrRebuilding
	}
	err := f(t)
	return cmp.Or(t.err(), err)
}

// Err implements State. It takes no lock, so it may be called within Read.
func (d *Disk) Err() error { return d.published.Load().err() }

// Scrub implements State.
func (d *Disk) Scrub(ctx context.Context, pause func()) {
	_ = d.db.Scrub(ctx, pause) // what it finds stays in Err
}

// Published implements Writer.
func (d *Disk) Published() View { return d.published.Load() }

// ExpiryDue implements Writer.
func (d *Disk) ExpiryDue(now time.Time) bool { return d.recorder.expiries.due(now) }

// Begin implements Writer.
func (d *Disk) Begin() Draft {
	base := d.published.Load()
	return &draft{
		base:     base,
		lock:     &d.mu,
		search:   d.search,
		recorder: d.recorder,
		chron:    newChronTree(base, base.Size()),
		batch:    base.set.Begin(),
		certs:    make(map[proof.CertID]*stagedCert),
		blocked:  make(map[[32]byte]bool),
	}
}

// Withdraw implements Writer.
func (d *Disk) Withdraw() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.published.Load().head = nil
}

// Reset implements Writer.
func (d *Disk) Reset() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.resume(checkpoint{}, accumulator.NewSet(d.secret))
	return d.db.Reset()
}
