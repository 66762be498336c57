package embedded

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
)

// OpenReadOnly opens a log's database and writes nothing at all, so the disk may be full or
// read-only. No log can start on the folder until it is closed.
func OpenReadOnly(dir string, logger *slog.Logger) (*Store, error) {
	if _, err := os.Stat(dir); err != nil {
		return nil, fmt.Errorf("there is no embedded store (check --data-dir; for PostgreSQL, name the database): %w", err)
	}
	s, err := openDatabase(readerFS{vfs.Default}, dir, true, logger)
	if err != nil {
		return nil, err
	}

	version, err := s.get(keyVersion)
	if errors.Is(err, store.ErrNotFound) { // a first start was cut short, and the store is empty
		return s, nil
	}
	if err == nil {
		err = store.LogFormat().Check(string(version))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", dir, err), s.Close())
	}
	return s, nil
}

// readerFS takes a folder's lock as one of many readers. Pebble would rewrite the lock's file even
// to read.
type readerFS struct{ vfs.FS }

func (readerFS) Lock(name string) (io.Closer, error) { return lockShared(name) }
