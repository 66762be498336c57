package embedded

import (
	"context"
	"errors"
	"strconv"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ctstaple/ctstaple/internal/store"
)

// migrate gives a new database the latest version, and brings an older one up to it.
func (s *Store) migrate(format store.Format) error {
	_, err := s.get(keyVersion)
	if errors.Is(err, store.ErrNotFound) {
		return s.write(func(b *pebble.Batch) error { return setVersion(b, format.Version()) })
	} else if err != nil {
		return err
	}
	return format.Migrate(context.Background(), migrator{Store: s})
}

func setVersion(b *pebble.Batch, version int) error {
	return b.Set([]byte(keyVersion), []byte(strconv.Itoa(version)), nil)
}

// A migrator implements store.Migrator.
type migrator struct{ *Store }

func (m migrator) Version(context.Context) (string, error) {
	version, err := m.get(keyVersion)
	return string(version), err
}

// Advance compares nothing, because nobody else can write: the folder is locked, and Open has not
// returned yet.
func (m migrator) Advance(_ context.Context, from int, _ []byte, change store.Change) error {
	return m.write(func(b *pebble.Batch) error {
		for _, key := range change.Delete {
			if err := b.Delete(objectKey(key), nil); err != nil {
				return err
			}
		}
		if err := setBatch(b, store.Batch{Head: change.Head, Objects: change.Put}); err != nil {
			return err
		}
		return setVersion(b, from+1)
	})
}
