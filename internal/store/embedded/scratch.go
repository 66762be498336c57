package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A Scratch is a database for what can be worked out again. It keeps no journal, so a crash loses
// the last batches, but each one whole. Reads check Pebble's checksums, and return what they find wrong.
//
// It is safe for concurrent use, except for Close. A failed write is store.ErrBroken, as for a Store.
type Scratch struct {
	db      *pebble.DB
	breaker *breaker
	guard   *guard
	damage  atomic.Pointer[error]
}

// OpenScratch opens or creates a database in dir. It keeps up to cacheBytes of its files in memory.
func OpenScratch(fs vfs.FS, dir string, cacheBytes int64, logger *slog.Logger) (*Scratch, error) {
	b := newBreaker()
	s := &Scratch{breaker: b, guard: &guard{FS: fs, breaker: b}}
	events := listener{logger: logger, breaker: b}
	options := &pebble.Options{
		FS:                 patientFS{s.guard},
		Logger:             events,
		EventListener:      &pebble.EventListener{DataCorruption: s.noteDamage, BackgroundError: s.slowRetries(events)},
		FormatMajorVersion: pebble.FormatTableFormatV6,
		DisableWAL:         true,
		DisableTableStats:  true, // collecting them reads from every file at each start
		CacheSize:          cacheBytes,
		MemTableSize:       1 << 20, // a larger batch goes to a file without being copied here

		// Batches rewrite many of the same keys, so most of the work is saved by merging several at once.
		L0CompactionThreshold: 8,
		L0StopWritesThreshold: 24,
		LBaseMaxBytes:         128 << 20,
		TargetFileSizes:       [7]int64{8 << 20, 8 << 20},
	}
	options.Levels[0] = pebble.LevelOptions{ // for every level
		FilterPolicy:   bloom.FilterPolicy(10),
		IndexBlockSize: 16 << 10,
		Compression:    func() *sstable.CompressionProfile { return sstable.NoCompression }, // it is mostly hashes
	}
	compactions := newCompactor()
	options.Experimental.CompactionScheduler = compactions

	db, err := watch(b, func() (*pebble.DB, error) { return pebble.Open(dir, options) })
	if err != nil {
		b.trip(err)
		// Not store.ErrBroken, whose text would send an operator to recover a sound store.
		return nil, errors.Join(fmt.Errorf("opening %s: %w", dir, b.cause), s.guard.release())
	}
	s.db = db
	compactions.start()
	return s, nil
}

// A patientFS waits while the process is out of file descriptors. A flood of connections can cause
// that, and it must not pass for damage.
type patientFS struct{ vfs.FS }

func (fs patientFS) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	for {
		file, err := fs.FS.Open(name, options...)
		if !errors.Is(err, syscall.EMFILE) && !errors.Is(err, syscall.ENFILE) {
			return file, err
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func (s *Scratch) noteDamage(info pebble.DataCorruptionInfo) {
	err := fmt.Errorf("%s: %w", info.Path, info.Details)
	s.damage.CompareAndSwap(nil, &err)
}

// slowRetries keeps Pebble from spinning on a compaction of a damaged file until it is closed.
func (s *Scratch) slowRetries(events listener) func(error) {
	return func(err error) {
		if s.Damage() == nil {
			events.failed(err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// Damage returns the first damage that a read or Pebble's own work has met, or nil.
func (s *Scratch) Damage() error {
	if err := s.damage.Load(); err != nil {
		return *err
	}
	return nil
}

// Get returns a copy of a key's value, or nil if it has none.
func (s *Scratch) Get(key []byte) ([]byte, error) {
	value, closer, err := s.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return append([]byte{}, value...), closer.Close()
}

// Probe is Get for a key that is often absent. Pebble's own Get ignores the filters of the last
// level, and so reads a block from there each time.
func (s *Scratch) Probe(key []byte) (value []byte, _ error) {
	it, err := s.db.NewIter(&pebble.IterOptions{UseL6Filters: true})
	if err != nil {
		return nil, err
	}
	if it.SeekPrefixGE(key) { // with the default comparer, a key is its own prefix
		value, err = it.ValueAndErr()
		value = append([]byte{}, value...)
	}
	if err := errors.Join(err, it.Close()); err != nil {
		return nil, err
	}
	return value, nil
}

// A Pair is a key with its value. In a write, a nil value deletes the key.
type Pair struct{ Key, Value []byte }

// Scan returns copies of the first pairs from one key up to another, at most limit of them.
func (s *Scratch) Scan(from, to []byte, limit int) (pairs []Pair, _ error) {
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return nil, err
	}
	for ok := it.First(); ok; ok = len(pairs) < limit && it.Next() {
		value, err := it.ValueAndErr()
		if err != nil {
			return nil, errors.Join(err, it.Close())
		}
		pairs = append(pairs, Pair{Key: bytes.Clone(it.Key()), Value: append([]byte{}, value...)})
	}
	return pairs, it.Close()
}

// Write makes all the changes or none, and starts to put them on disk.
func (s *Scratch) Write(changes []Pair) error {
	size := 64
	for _, c := range changes {
		size += len(c.Key) + len(c.Value) + 12
	}
	batch := s.db.NewBatchWithSize(size)
	for _, c := range changes {
		var err error
		if c.Value == nil {
			err = batch.Delete(c.Key, nil)
		} else {
			err = batch.Set(c.Key, c.Value, nil)
		}
		if err != nil {
			return err
		}
	}

	_, err := watch(s.breaker, func() (<-chan struct{}, error) {
		if err := batch.Commit(pebble.NoSync); err != nil {
			return nil, err
		}
		return s.db.AsyncFlush()
	})
	return err
}

// Close waits until what was written is on disk.
func (s *Scratch) Close() error {
	_, err := watch(s.breaker, func() (struct{}, error) {
		return struct{}{}, errors.Join(s.db.Flush(), s.db.Close())
	})
	return errors.Join(err, s.guard.release())
}
