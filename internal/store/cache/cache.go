// Package cache keeps on local disk what a log or a monitor has worked out from the entries, so that
// neither its memory nor its start grows with their number.
//
// A cache is never the truth. It holds no secret, and deleting it costs only a rebuild. It is a
// sorted map whose changes wait in memory until a checkpoint writes them all at once, so a crash
// leaves it as it was at some checkpoint. The caller stores with each what that is the state of,
// and compares it with the entries at a start.
//
// The first byte of a key names its table. Reads return no error: one that fails finds nothing, and
// the failure stays in [DB.Err], which the caller checks before it acts on what it has read.
package cache

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store/embedded"
)

// ErrDamaged means that the cache cannot be relied on, and must be Reset and built again.
var ErrDamaged = errors.New("the cache is damaged")

var errClosed = errors.New("the cache is closed")

// DefaultBytes is the memory that a log or a monitor gives its cache, unless it is told otherwise.
const DefaultBytes = 64 << 20

// A Config describes a cache. The zero Config is one that is kept in memory, for tests.
type Config struct {
	Dir    string // a folder that holds nothing else
	Bytes  int64  // of its files to keep in memory
	Logger *slog.Logger
	FS     vfs.FS // for fault tests
}

// A DB is a cache. Any number of goroutines may read it, and one may change it.
type DB struct {
	cfg     Config
	pending *pending
	failure atomic.Pointer[error] // the first since the last Reset

	open sync.RWMutex      // guards disk; each use of it holds this for reading
	disk *embedded.Scratch // nil once closed
}

// Open opens or creates a cache. If what it finds cannot be opened, it starts afresh.
func Open(cfg Config) (*DB, error) {
	cfg.Bytes = cmp.Or(cfg.Bytes, DefaultBytes/2)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Dir == "" {
		cfg.Dir, cfg.FS = "cache", vfs.NewMem()
	} else if cfg.FS == nil {
		cfg.FS = vfs.Default
	}

	if err := claim(cfg.FS, cfg.Dir); err != nil {
		return nil, err
	}

	db := &DB{cfg: cfg, pending: new(pending)}
	err := db.openDisk()
	if err != nil && !errors.Is(err, embedded.ErrInUse) {
		cfg.Logger.Warn("the cache cannot be opened, and will be built again", "cause", err)
		err = db.createDisk()
	}
	if err != nil {
		return nil, err
	}
	return db, nil
}

func (db *DB) openDisk() (err error) {
	db.disk, err = embedded.OpenScratch(db.cfg.FS, db.cfg.Dir, db.cfg.Bytes, db.cfg.Logger)
	return err
}

// createDisk empties the folder rather than removing it, since it may be a link or a mount.
func (db *DB) createDisk() error {
	fs := db.cfg.FS
	if hasLostTag(fs, db.cfg.Dir) {
		if err := tag(fs, db.cfg.Dir); err != nil {
			return fmt.Errorf("making the cache again: %w", err)
		}
	}
	names, err := fs.List(db.cfg.Dir)
	if err != nil {
		return fmt.Errorf("emptying the cache: %w", err)
	}
	for _, name := range names {
		if !isDatabaseFile(name) {
			continue
		}
		if err := fs.Remove(fs.PathJoin(db.cfg.Dir, name)); err != nil {
			return fmt.Errorf("emptying the cache: %w", err)
		}
	}
	return db.openDisk()
}

// Reset empties the cache, and clears Err. If it fails, the cache is closed until one succeeds.
func (db *DB) Reset() error {
	db.open.Lock()
	defer db.open.Unlock()
	if db.disk != nil {
		_ = db.disk.Close() // it may well complain of the damage that this puts right
		db.disk = nil
	}
	db.pending.clear()
	db.failure.Store(nil)
	return db.createDisk()
}

// Close drops the changes since the last Checkpoint, and waits until the others are on disk.
func (db *DB) Close() error {
	db.open.Lock()
	defer db.open.Unlock()
	if db.disk == nil {
		return nil
	}
	disk := db.disk
	db.disk = nil
	return disk.Close()
}

// Err returns the first failure of a read. It wraps ErrDamaged, unless the cache is closed.
func (db *DB) Err() error {
	db.read(func(disk *embedded.Scratch) error { return disk.Damage() })
	if err := db.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Fail records that something read from the cache makes no sense.
func (db *DB) Fail(cause error) {
	err := fmt.Errorf("%w: %w", ErrDamaged, cause)
	db.failure.CompareAndSwap(nil, &err)
}

// read runs f on the files, and records its failure.
func (db *DB) read(f func(*embedded.Scratch) error) {
	db.open.RLock()
	defer db.open.RUnlock()
	if db.disk == nil {
		closed := errClosed
		db.failure.CompareAndSwap(nil, &closed)
	} else if err := f(db.disk); err != nil {
		db.Fail(err)
	}
}

// Get returns a key's value, which the caller must not change.
func (db *DB) Get(key []byte) (value []byte, found bool) { return db.get(key, (*embedded.Scratch).Get) }

// Probe is Get, but quicker for a key that is absent and a little slower for one that is there.
func (db *DB) Probe(key []byte) (value []byte, found bool) {
	return db.get(key, (*embedded.Scratch).Probe)
}

func (db *DB) get(key []byte, fromDisk func(*embedded.Scratch, []byte) ([]byte, error)) (value []byte, found bool) {
	value, changed := db.pending.get(key)
	if !changed {
		db.read(func(disk *embedded.Scratch) (err error) {
			value, err = fromDisk(disk, key)
			return err
		})
	}
	return value, value != nil
}

// Set maps key to value, which it keeps.
func (db *DB) Set(key, value []byte) {
	if value == nil {
		value = []byte{}
	}
	db.pending.put(key, value)
}

// Delete removes a key.
func (db *DB) Delete(key []byte) { db.pending.put(key, nil) }

// PendingBytes estimates the memory of the changes since the last Checkpoint.
func (db *DB) PendingBytes() int64 { return db.pending.bytes.Load() }

// Checkpoint writes the changes since the last one, all or none. It does not wait for the disk. It
// refuses after a failed read, since the changes may rest on that. If it cannot write, the error
// wraps store.ErrBroken.
func (db *DB) Checkpoint() error {
	if err := cmp.Or(db.noteDeletion(), db.Err()); err != nil {
		return err
	}
	db.open.RLock()
	defer db.open.RUnlock()
	if err := db.disk.Write(db.pending.all()); err != nil {
		return cmp.Or(db.noteDeletion(), fmt.Errorf("writing the cache in %s: %w", db.cfg.Dir, err))
	}
	db.pending.clear()
	return nil
}

// noteDeletion fails a cache that someone has deleted while it is in use, and returns that failure.
// It is no fault of the disk's, and a Reset puts it right.
func (db *DB) noteDeletion() error {
	if !hasLostTag(db.cfg.FS, db.cfg.Dir) {
		return nil
	}
	db.Fail(fmt.Errorf("the files in %s have been deleted", db.cfg.Dir))
	return *db.failure.Load()
}

// IsEmpty reports whether no checkpoint has left a key in any table.
func (db *DB) IsEmpty() bool {
	var first []embedded.Pair
	db.read(func(disk *embedded.Scratch) (err error) {
		first, err = disk.Scan(nil, nil, 1)
		return err
	})
	return len(first) == 0
}
