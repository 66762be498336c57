package postgres

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/store"
)

// A migrator implements store.Migrator.
type migrator struct{ *Store }

// Head differs from the Store's in accepting any version.
func (m migrator) Head(ctx context.Context) ([]byte, error) {
	row, err := m.headRow(ctx)
	return row.Head, err
}

func (m migrator) Version(ctx context.Context) (string, error) {
	row, err := m.headRow(ctx)
	return row.Version, err
}

// Advance swaps the head's row as Append does, so of several replicas exactly one migrates.
func (m migrator) Advance(ctx context.Context, from int, previous []byte, change store.Change) error {
	keys, values := columns(change.Put)
	return m.swap(ctx, `
		WITH swapped AS (
			UPDATE ctstaple_head SET head = $2::bytea, version = version + 1
			WHERE head = $1::bytea AND version = $3::integer RETURNING 1
		), deleted AS (
			DELETE FROM ctstaple_objects USING swapped WHERE key = ANY($4::text[]) AND key <> ALL($5::text[])
		), objects AS (
			INSERT INTO ctstaple_objects
			SELECT key, value FROM swapped, unnest($5::text[], $6::bytea[]) AS o(key, value)
			ON CONFLICT (key) DO UPDATE SET value = excluded.value
		)
		SELECT 1 FROM swapped`,
		notNull(previous), notNull(change.Head), from, change.Delete, keys, values)
}
