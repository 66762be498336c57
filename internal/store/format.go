package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
)

// LogFormat returns the format of a log's data. To change how that data is stored, append a
// Migration here. Never change or remove one that has been released.
func LogFormat() Format { return Format{} }

// A Format is the history of one kind of stored data. The first Migration takes version 1 to
// version 2, the second takes 2 to 3, and so on. A new store starts at the latest version.
type Format []Migration

// A Migration reads data of one version, and fills in the change that makes it the next version.
// It must have no other effect: its change may be thrown away, and several replicas may run it at
// once.
type Migration func(ctx context.Context, old Reader, change *Change) error

// A Change is written in one atomic step with the new version number. It cannot alter entries,
// so every form of an entry that was ever stored has to stay readable.
type Change struct {
	Head   []byte            // starts as the stored head, which is nil in an empty store
	Put    map[string][]byte // starts empty
	Delete []string          // a key that is also in Put is kept
}

// A Migrator is a store that is being opened, and may still hold an older version.
type Migrator interface {
	Reader

	// Version returns the stored version number, in decimal.
	Version(ctx context.Context) (string, error)

	// Advance writes change and the version from+1, if the store still has the version from and
	// the head previous. Otherwise it returns ErrConflict. It is atomic and durable, like Append.
	Advance(ctx context.Context, from int, previous []byte, change Change) error
}

// Version returns the latest version, which is the only one that an open store holds.
func (f Format) Version() int { return len(f) + 1 }

// Check refuses data of any version but the latest.
func (f Format) Check(stored string) error {
	if stored != strconv.Itoa(f.Version()) {
		return fmt.Errorf("the data has format version %.20q and this release reads version %d: upgrade ctstaple", stored, f.Version())
	}
	return nil
}

// Migrate brings s to the latest version, and refuses a later one. If it is interrupted, s is
// left whole at some version, and the next call goes on from there.
func (f Format) Migrate(ctx context.Context, s Migrator) error {
	stored, err := s.Version(ctx)
	if err != nil {
		return err
	}
	for i, migration := range f {
		from := i + 1
		if stored != strconv.Itoa(from) {
			continue
		}
		failure := migration.apply(ctx, s, from)

		// The stored version decides, not the failure: a replica that loses the race to migrate
		// fails too, on a conflict or on reading the newer data.
		stored, err = s.Version(ctx)
		if err != nil || stored == strconv.Itoa(from) {
			return fmt.Errorf("migrating the data from format version %d: %w", from, cmp.Or(failure, err, ErrConflict))
		}
	}
	return f.Check(stored)
}

func (m Migration) apply(ctx context.Context, s Migrator, from int) error {
	head, err := s.Head(ctx)
	if err != nil {
		return err
	}

	change := Change{Head: bytes.Clone(head), Put: make(map[string][]byte)}
	if err := m(ctx, s, &change); err != nil {
		return err
	}

	err = s.Advance(ctx, from, head, change)
	if errors.Is(err, ErrConflict) {
		return fmt.Errorf("%w; stop the replicas of the older release, and try again", err)
	}
	return err
}
