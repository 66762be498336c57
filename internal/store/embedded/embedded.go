// Package embedded is the store that needs no other service: a Pebble database in a folder.
package embedded

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	keyVersion   = "version"
	keyHead      = "head"
	prefixEntry  = "e/"
	prefixObject = "o/"
)

// A Store implements store.Store.
type Store struct {
	db      *pebble.DB
	writing sync.Mutex // makes Append's compare and swap one step

	open   sync.RWMutex // held for reading during every call, because Pebble panics once closed
	closed bool
}

// Open opens or creates the database in dir on fs, which is vfs.Default but in fault tests.
func Open(fs vfs.FS, dir string, logger *slog.Logger) (*Store, error) {
	db, err := pebble.Open(dir, &pebble.Options{
		FS:                 fs,
		Logger:             pebbleLogger{logger},
		FormatMajorVersion: pebble.FormatColumnarBlocks,
		MemTableSize:       16 << 20,
	})
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", dir, err)
	}
	s := &Store{db: db}
	if err := s.checkVersion(); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", dir, err), s.Close())
	}
	return s, nil
}

func (s *Store) checkVersion() error {
	want := strconv.Itoa(store.FormatVersion)
	got, err := s.get(keyVersion)
	if errors.Is(err, store.ErrNotFound) {
		return s.write(func(b *pebble.Batch) error { return b.Set([]byte(keyVersion), []byte(want), nil) })
	}
	if err == nil && string(got) != want {
		return fmt.Errorf("the data has format version %s and this release reads version %s: upgrade ctstaple", got, want)
	}
	return err
}

func (s *Store) use(f func() error) error {
	s.open.RLock()
	defer s.open.RUnlock()
	if s.closed {
		return errors.New("the store is closed")
	}
	err := f()
	if pebble.IsCorruptionError(err) {
		return fmt.Errorf("%w: %w", store.ErrBroken, err)
	}
	return err
}

func (s *Store) get(key string) (value []byte, err error) {
	err = s.use(func() error {
		v, closer, err := s.db.Get([]byte(key))
		if errors.Is(err, pebble.ErrNotFound) {
			return store.ErrNotFound
		} else if err != nil {
			return err
		}
		value = append([]byte{}, v...)
		return closer.Close()
	})
	return value, err
}

func (s *Store) write(fill func(*pebble.Batch) error) error {
	return s.use(func() error {
		b := s.db.NewBatch()
		defer b.Close()
		if err := fill(b); err != nil {
			return err
		}
		return b.Commit(pebble.Sync)
	})
}

// scan visits the keys in [from, to) until visit returns false.
func (s *Store) scan(from, to []byte, visit func(key, value []byte) bool) error {
	return s.use(func() error {
		it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
		if err != nil {
			return err
		}
		for ok := it.First(); ok; ok = it.Next() {
			value, err := it.ValueAndErr()
			if err != nil {
				return errors.Join(err, it.Close())
			}
			if !visit(it.Key(), value) {
				break
			}
		}
		return it.Close()
	})
}

func entryKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte(prefixEntry), index) }

// Head implements store.Store.
func (s *Store) Head(context.Context) ([]byte, error) {
	s.writing.Lock() // Pebble shows a write before it is synced
	defer s.writing.Unlock()
	return s.head()
}

func (s *Store) head() ([]byte, error) {
	head, err := s.get(keyHead)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return head, err
}

// Append implements store.Store.
func (s *Store) Append(_ context.Context, batch store.Batch) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if head, err := s.head(); err != nil {
		return err
	} else if !bytes.Equal(head, batch.Previous) {
		return store.ErrConflict
	}
	return s.write(func(b *pebble.Batch) error {
		err := b.Set([]byte(keyHead), batch.Head, nil)
		for i, entry := range batch.Entries {
			err = errors.Join(err, b.Set(entryKey(batch.Start+uint64(i)), entry, nil))
		}
		for key, value := range batch.Objects {
			err = errors.Join(err, b.Set([]byte(prefixObject+key), value, nil))
		}
		return err
	})
}

// Entries implements store.Store.
func (s *Store) Entries(_ context.Context, start uint64, n int) (entries [][]byte, err error) {
	err = s.scan(entryKey(start), entryKey(start+uint64(n)), func(key, value []byte) bool {
		if !bytes.Equal(key, entryKey(start+uint64(len(entries)))) {
			return false
		}
		entries = append(entries, bytes.Clone(value))
		return true
	})
	return entries, err
}

// Get implements store.Store.
func (s *Store) Get(_ context.Context, key string) ([]byte, error) { return s.get(prefixObject + key) }

// Put implements store.Store.
func (s *Store) Put(_ context.Context, key string, value []byte) error {
	return s.write(func(b *pebble.Batch) error { return b.Set([]byte(prefixObject+key), value, nil) })
}

// Delete implements store.Store.
func (s *Store) Delete(_ context.Context, key string) error {
	return s.write(func(b *pebble.Batch) error { return b.Delete([]byte(prefixObject+key), nil) })
}

// Keys implements store.Store.
func (s *Store) Keys(_ context.Context, prefix string) (keys []string, err error) {
	err = s.scan([]byte(prefixObject+prefix), []byte(prefixObject+prefix+"\xff"), func(key, _ []byte) bool {
		keys = append(keys, string(key[len(prefixObject):]))
		return true
	})
	return keys, err
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.open.Lock()
	defer s.open.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	return s.db.Close()
}
