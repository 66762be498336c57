// Package embedded is the store that needs no other service: a Pebble database in a folder.
//
// Pebble's checksums find damage everywhere except in the last writes to its journals, where
// damage looks like a write that a crash cut short. A log detects that loss with its record of the
// last head, which package logdir keeps outside the store.
package embedded

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	keyVersion   = "version"
	keyHead      = "head"
	prefixEntry  = "e/"
	afterEntries = "e0" // the least key that sorts after them all
	prefixObject = "o/"
)

// Pebble takes its memtables, of which there are up to three, out of its cache's budget.
const (
	memTableSize = 4 << 20
	memoryBudget = 16 << 20
)

// A Store implements store.Store. After a failed write, or once it finds damage, every call
// returns store.ErrBroken.
type Store struct {
	db      *pebble.DB
	breaker *breaker
	guard   *guard
	dir     string
	turn    io.Closer // see awaitTurn; nil unless this is a snapshot

	// writing guards the stored head. It makes Append's compare and swap one step.
	writing sync.Mutex

	// open guards closed. Every call holds it for reading, because Pebble panics once closed.
	open   sync.RWMutex
	closed bool
}

// Open opens or creates a log's database in dir on fs, which is vfs.Default except in fault tests.
func Open(fs vfs.FS, dir string, logger *slog.Logger) (*Store, error) {
	return OpenFormat(fs, dir, store.LogFormat(), logger)
}

// OpenFormat is Open for data of any format. It migrates older data before it returns.
func OpenFormat(fs vfs.FS, dir string, format store.Format, logger *slog.Logger) (*Store, error) {
	s, err := openDatabase(fs, dir, false, logger)
	if err != nil {
		return nil, err
	}
	if err := s.migrate(format); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", dir, err), s.Close())
	}
	return s, nil
}

func openDatabase(fs vfs.FS, dir string, readOnly bool, logger *slog.Logger) (*Store, error) {
	b := newBreaker()
	g := &guard{FS: fs, breaker: b, exempt: fs.PathJoin(dir, snapshotName)}
	events := listener{logger: logger, breaker: b}
	options := &pebble.Options{
		FS:                 g,
		ReadOnly:           readOnly,
		Logger:             events,
		EventListener:      &pebble.EventListener{DataCorruption: events.damaged, BackgroundError: events.failed},
		FormatMajorVersion: pebble.FormatTableFormatV6, // checksums table footers, and marks what a journal had synced
		MemTableSize:       memTableSize,
		CacheSize:          memoryBudget,
		TargetFileSizes:    [7]int64{2 * memTableSize},
		Levels:             [7]pebble.LevelOptions{{BlockSize: 32 << 10}}, // for every level; large, since entries are mostly read in order

		// Only a table that is compacted alone can be moved rather than rewritten.
		L0CompactionThreshold:     1,
		L0CompactionFileThreshold: 1,
	}
	options.Experimental.SpanPolicyFunc = entriesApart
	db, err := watch(b, func() (*pebble.DB, error) { return pebble.Open(dir, options) })
	if err != nil {
		b.trip(err)
		return nil, errors.Join(fmt.Errorf("opening %s: %w", dir, err), g.release())
	}
	return &Store{db: db, breaker: b, guard: g, dir: dir}, nil
}

// entriesApart gives the entries tables of their own. Since entries are only appended, such a table
// overlaps no other, and Pebble moves it down the levels without rewriting it. The head changes with
// every batch, so it is kept apart from the objects too.
func entriesApart(start []byte) (_ pebble.SpanPolicy, end []byte, _ error) {
	for _, boundary := range []string{prefixEntry, afterEntries, prefixObject} {
		if string(start) < boundary {
			return pebble.SpanPolicy{}, []byte(boundary), nil
		}
	}
	return pebble.SpanPolicy{}, nil, nil
}

// use runs f on the database, unless the store is closed or broken.
func use[T any](s *Store, f func() (T, error)) (none T, _ error) {
	s.open.RLock()
	defer s.open.RUnlock()
	if s.closed {
		return none, errors.New("the store is closed")
	}
	return watch(s.breaker, f)
}

func (s *Store) get(key string) ([]byte, error) {
	return use(s, func() ([]byte, error) {
		value, closer, err := s.db.Get([]byte(key))
		if errors.Is(err, pebble.ErrNotFound) {
			return nil, store.ErrNotFound
		} else if err != nil {
			return nil, err
		}
		return append([]byte{}, value...), closer.Close()
	})
}

func (s *Store) write(fill func(*pebble.Batch) error) error {
	_, err := use(s, func() (none struct{}, _ error) {
		b := s.db.NewBatch(pebble.WithMaxRetainedSizeBytes(memTableSize / 2))
		defer b.Close() // which keeps its buffer for the next
		if err := fill(b); err != nil {
			return none, err
		}
		return none, s.db.Apply(b, pebble.Sync)
	})
	if errors.Is(err, pebble.ErrReadOnly) {
		return store.ErrReadOnly
	}
	return err
}

// scan collects what pick makes of the keys in [from, to), until it returns false.
func scan[T any](s *Store, from, to []byte, pick func(n int, key, value []byte) (T, bool)) ([]T, error) {
	return use(s, func() (items []T, _ error) {
		it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
		if err != nil {
			return nil, err
		}
		for ok := it.First(); ok; ok = it.Next() {
			value, err := it.ValueAndErr()
			if err != nil {
				return nil, errors.Join(err, it.Close())
			}
			item, ok := pick(len(items), it.Key(), value)
			if !ok {
				break
			}
			items = append(items, item)
		}
		return items, it.Close()
	})
}

func entryKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte(prefixEntry), index) }

func objectKey(key string) []byte { return []byte(prefixObject + key) }

// Head implements store.Store.
func (s *Store) Head(context.Context) ([]byte, error) {
	// Pebble shows a write before it is synced, so wait for any Append that is under way.
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.head()
}

func (s *Store) head() ([]byte, error) {
	head, err := s.get(keyHead)
	if errors.Is(err, store.ErrNotFound) || err == nil && len(head) == 0 {
		return nil, nil
	}
	return head, err
}

// Append implements store.Store.
func (s *Store) Append(_ context.Context, batch store.Batch) error {
	s.writing.Lock()
	defer s.writing.Unlock()

	head, err := s.head()
	if err != nil {
		return err
	}
	if !bytes.Equal(head, batch.Previous) {
		return store.ErrConflict
	}
	return s.write(func(b *pebble.Batch) error { return setBatch(b, batch) })
}

func setBatch(b *pebble.Batch, batch store.Batch) error {
	for i, entry := range batch.Entries {
		if err := b.Set(entryKey(batch.Start+uint64(i)), entry, nil); err != nil {
			return err
		}
	}
	for key, value := range batch.Objects {
		if err := b.Set(objectKey(key), value, nil); err != nil {
			return err
		}
	}
	return b.Set([]byte(keyHead), batch.Head, nil)
}

// Entries implements store.Store.
func (s *Store) Entries(_ context.Context, start uint64, n int) ([][]byte, error) {
	return scan(s, entryKey(start), entryKey(start+uint64(n)), func(i int, key, value []byte) ([]byte, bool) {
		return bytes.Clone(value), bytes.Equal(key, entryKey(start+uint64(i)))
	})
}

// Get implements store.Store.
func (s *Store) Get(_ context.Context, key string) ([]byte, error) { return s.get(prefixObject + key) }

// Put implements store.Store.
func (s *Store) Put(_ context.Context, key string, value []byte) error {
	return s.write(func(b *pebble.Batch) error { return b.Set(objectKey(key), value, nil) })
}

// Delete implements store.Store.
func (s *Store) Delete(_ context.Context, key string) error {
	return s.write(func(b *pebble.Batch) error { return b.Delete(objectKey(key), nil) })
}

// Keys implements store.Store.
func (s *Store) Keys(_ context.Context, prefix string) ([]string, error) {
	return scan(s, objectKey(prefix), objectKey(prefix+"\xff"), func(_ int, key, _ []byte) (string, bool) {
		return string(key[len(prefixObject):]), true
	})
}

// Close implements store.Store. A broken store unlocks its folder, but its parked goroutines keep
// their memory.
func (s *Store) Close() error {
	s.open.Lock()
	defer s.open.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	if s.turn != nil {
		defer s.turn.Close()
	}
	if s.breaker.broken() != nil {
		return s.guard.release()
	}
	_, err := watch(s.breaker, func() (struct{}, error) { return struct{}{}, s.db.Close() })
	return errors.Join(err, s.guard.release())
}
