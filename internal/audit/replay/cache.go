package replay

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/store/cache"
)

// The tables of a replay's cache.
const (
	tableSaved    = 's' // one key: what the others are the state of
	tablePages    = 'p' // the search tree
	tableHashes   = 'h' // the chronological tree
	tableCerts    = 'c' // ID → row
	tableByKey    = 'k' // key hash ‖ first entry, of each current certificate
	tableByExpiry = 'x' // end ‖ first entry, of each current certificate
	tableBlocked  = 'b' // key hash → the entry that blocked it
)

// cacheFormat changes with the tables. A cache of another format is built again.
const cacheFormat = "replay 1"

// checkpointEvery bounds what a start has to do again after a crash. It counts entries and names.
const checkpointEvery = 1 << 15

// ErrNoCheckpoint means that a cache is new.
var ErrNoCheckpoint = errors.New("there is none yet")

// A Cache holds the state of one replay. Nothing in it is the truth: it all follows from the leaves.
type Cache struct {
	db    *cache.DB
	bytes int64 // half for the search tree, a quarter for files, and a quarter for changes to tables
}

// OpenCache opens or creates a cache in dir, of which about the given bytes are in memory. Zero is
// the default. With no dir, all of it is in memory.
func OpenCache(dir string, bytes int64, logger *slog.Logger) (*Cache, error) {
	bytes = cmp.Or(bytes, cache.DefaultBytes)
	db, err := cache.Open(cache.Config{Dir: dir, Bytes: max(1, bytes/4), Logger: logger})
	if err != nil {
		return nil, fmt.Errorf("opening the cache: %w", err)
	}
	return &Cache{db: db, bytes: bytes}, nil
}

// Close drops what has changed since the last checkpoint.
func (c *Cache) Close() error { return c.db.Close() }

// Distrust makes the Err of the cache's users return cause, unless they already have one. It is safe
// for concurrent use.
func (c *Cache) Distrust(cause error) { c.db.Fail(cause) }

// Scrub reads all of the cache, so that damage shows in Err before the data is needed. It is safe
// for concurrent use.
func (c *Cache) Scrub(ctx context.Context) { _ = c.db.Scrub(ctx, nil) }

// Chron returns the cached tree over the first size leaves. A checkpoint of the Replayer saves the
// tree too, so it must by then have all the leaves that the Replayer has.
func (c *Cache) Chron(size uint64) *Chron {
	return &Chron{hashes: cachedHashes{Hashes: c.db.Hashes(tableHashes), db: c.db}, size: size}
}

type cachedHashes struct {
	cache.Hashes
	db *cache.DB
}

func (h cachedHashes) Err() error { return h.db.Err() }

// saved says what a checkpoint is the state of.
type saved struct {
	Format      string
	Log         string
	Last        []byte // the last leaf applied
	LastExpired expiry
	Tree        searchtree.Saved
}

// Load takes up the state at the cache's last checkpoint. After an error, or if the caller finds
// that state not to be of its history, it must Reset.
func (r *Replayer) Load() error {
	encoded, found := r.cache.db.Get([]byte{tableSaved})
	if !found {
		return cmp.Or(r.cache.db.Err(), ErrNoCheckpoint)
	}
	var s saved
	if err := json.Unmarshal(encoded, &s); err != nil || s.Format != cacheFormat {
		return errors.New("it is of another format")
	}
	if s.Log != r.log.String() {
		return errors.New("it is of another log")
	}
	last, err := entry.ParseLeaf(s.Last)
	if err != nil || last.SearchRoot != s.Tree.Root {
		return errors.New("its search tree is not that of its last entry")
	}

	r.start(last.Index+1, last, s.Tree)
	r.lastExpired = s.LastExpired
	return nil
}

// Reset empties the cache, and goes back to the state of an empty log.
func (r *Replayer) Reset() error {
	r.start(0, Origin(), searchtree.Saved{})
	return r.cache.db.Reset()
}

func (r *Replayer) start(size uint64, last *entry.Leaf, tree searchtree.Saved) {
	r.size = size
	r.last = last
	r.lastExpired = expiry{}
	r.tree = searchtree.Open(r.cache.db.Pages(tablePages), tree, r.cache.bytes/2)
	r.certs = newCertTable(r.cache.db)
	r.unsaved = 0
}

// Err returns why the state cannot be trusted, or nil. What Search and ProveUpdates have returned
// counts only if it is nil afterwards. Only Reset clears it.
func (r *Replayer) Err() error { return cmp.Or(r.cache.db.Err(), r.tree.Err()) }

// CheckpointIfDue is Checkpoint, if memory is full or a crash would undo much.
func (r *Replayer) CheckpointIfDue() error {
	if r.unsaved < checkpointEvery && !r.tree.Full() && r.cache.db.PendingBytes() < r.cache.bytes/4 {
		return nil
	}
	return r.Checkpoint()
}

// Checkpoint saves the state in the cache. A failure stays in Err.
func (r *Replayer) Checkpoint() error {
	if err := r.Err(); err != nil || r.size == 0 {
		return err
	}
	s := saved{Format: cacheFormat, Log: r.log.String(), Last: r.last.Bytes(), LastExpired: r.lastExpired, Tree: r.tree.Save()}
	r.cache.db.Set([]byte{tableSaved}, must(json.Marshal(s)))
	if err := r.cache.db.Checkpoint(); err != nil {
		r.cache.Distrust(err)
		return err
	}
	r.unsaved = 0
	return nil
}
