// Package postgres is the store that several replicas share: three tables in a PostgreSQL schema.
//
// Every write is one message of the simple query protocol. The server starts on it only when it
// has all of it and commits without waiting to hear more, so a client that is paused, killed or
// cut off never holds a row locked.
package postgres

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ctstaple/ctstaple/internal/store"
)

// maxHold is how long a replica may hold the lock. The server then ends its session.
const maxHold = 3 * time.Second

// A Store implements store.Shared and store.Timekeeper.
type Store struct {
	pool     *pgxpool.Pool
	format   store.Format
	readOnly bool
	tables   *strings.Replacer // see tablesIn
	lockKey  int32

	durableHead atomic.Pointer[[]byte] // the last head that was found to be as durable as the database can make it
}

// notNull keeps an empty value from being taken for SQL's NULL.
func notNull(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}

// columns turns objects into two parallel arrays, for unnest.
func columns(objects map[string][]byte) (keys []string, values [][]byte) {
	keys = make([]string, 0, len(objects)) // not nil, which would be SQL's NULL
	values = make([][]byte, 0, len(objects))
	for key, value := range objects {
		keys = append(keys, key)
		values = append(values, notNull(value))
	}
	return keys, values
}

// A headRow is the one row of ctstaple_head.
type headRow struct {
	Version    string
	Head       []byte
	HasStandby bool // commits wait for one
}

func errHeadRows(n int) error {
	return fmt.Errorf("table ctstaple_head has %d rows, not one: is a restore under way?", n)
}

func (s *Store) headRow(ctx context.Context) (headRow, error) {
	rows, err := query(ctx, s, pgx.RowToStructByPos[headRow], `SELECT version::text, nullif(head, ''), current_setting('synchronous_standby_names') <> '' FROM ctstaple_head`)
	if err != nil {
		return headRow{}, err
	}
	if len(rows) != 1 {
		return headRow{}, errHeadRows(len(rows))
	}
	return rows[0], nil
}

// Head implements store.Store. It checks the version too, which a newer replica may have changed.
func (s *Store) Head(ctx context.Context) ([]byte, error) {
	row, err := s.headRow(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.format.Check(row.Version); err != nil {
		return nil, err
	}
	if s.readOnly || !row.HasStandby || row.Head == nil || s.isDurable(row.Head) {
		return row.Head, nil
	}
	return s.awaitDurable(ctx)
}

// swap runs a write that is conditional on the head's row, and yields no row if that did not match.
// Of two racing updates the second waits for the first and then looks at the row again, so exactly
// one matches.
func (s *Store) swap(ctx context.Context, sql string, args ...any) error {
	rows, err := s.write(ctx, sql, args...)
	if err == nil && rows == 0 {
		return store.ErrConflict
	}
	return err
}

// Append implements store.Store.
func (s *Store) Append(ctx context.Context, b store.Batch) error {
	keys, values := columns(b.Objects)
	err := s.swap(ctx, `
		WITH swapped AS (
			UPDATE ctstaple_head SET head = $2::bytea WHERE head = $1::bytea AND version = $7::integer RETURNING 1
		), entries AS (
			INSERT INTO ctstaple_entries
			SELECT $3::bigint + n - 1, record FROM swapped, unnest($4::bytea[]) WITH ORDINALITY AS e(record, n)
		), objects AS (
			INSERT INTO ctstaple_objects
			SELECT key, value FROM swapped, unnest($5::text[], $6::bytea[]) AS o(key, value)
			ON CONFLICT (key) DO UPDATE SET value = excluded.value
		)
		SELECT 1 FROM swapped`,
		notNull(b.Previous), notNull(b.Head), int64(b.Start), b.Entries, keys, values, s.format.Version())
	if err == nil {
		s.durableHead.Store(new(bytes.Clone(b.Head)))
	}
	return err
}

// Entries implements store.Store.
func (s *Store) Entries(ctx context.Context, start uint64, n int) (entries [][]byte, _ error) {
	type row struct {
		Index  uint64
		Record []byte
	}
	rows, err := query(ctx, s, pgx.RowToStructByPos[row],
		`SELECT index, record FROM ctstaple_entries WHERE index >= $1 AND index < $2 ORDER BY index`, start, start+uint64(n))
	if err != nil {
		return nil, err
	}
	for i, r := range rows {
		if r.Index != start+uint64(i) {
			break
		}
		entries = append(entries, r.Record)
	}
	return entries, nil
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, key string) ([]byte, error) {
	values, err := query(ctx, s, pgx.RowTo[[]byte], `SELECT value FROM ctstaple_objects WHERE key = $1`, key)
	if err != nil {
		return nil, err
	} else if len(values) == 0 {
		return nil, store.ErrNotFound
	}
	return values[0], nil
}

// Put implements store.Store.
func (s *Store) Put(ctx context.Context, key string, value []byte) error {
	_, err := s.write(ctx, `INSERT INTO ctstaple_objects VALUES ($1, $2::bytea) ON CONFLICT (key) DO UPDATE SET value = excluded.value`, key, notNull(value))
	return err
}

// Delete implements store.Store.
func (s *Store) Delete(ctx context.Context, key string) error {
	_, err := s.write(ctx, `DELETE FROM ctstaple_objects WHERE key = $1`, key)
	return err
}

// Keys implements store.Store.
func (s *Store) Keys(ctx context.Context, prefix string) ([]string, error) {
	return query(ctx, s, pgx.RowTo[string], `SELECT key FROM ctstaple_objects WHERE key >= $1 AND key < $2 ORDER BY key`, prefix, prefix+"\x7f")
}

// Time implements store.Timekeeper.
func (s *Store) Time(ctx context.Context) (now time.Time, err error) {
	err = s.call(ctx, func(ctx context.Context, conn *pgxpool.Conn) error {
		return conn.QueryRow(ctx, `SELECT clock_timestamp()`).Scan(&now)
	})
	return now, err
}

// Lock implements store.Shared with an advisory lock, which PostgreSQL grants in order of asking.
// It belongs to a transaction that does nothing else, so the server's limit on idle transactions
// takes it from a holder that has stalled.
func (s *Store) Lock(ctx context.Context) (unlock func(), err error) {
	conn, err := s.pool.Acquire(ctx)
	if err != nil {
		return nil, fmt.Errorf("PostgreSQL: %w", err)
	}
	unlock = func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_, _ = conn.Exec(ctx, `ROLLBACK`) // if that fails, Release ends the session, and the lock with it
		conn.Release()
	}

	wait := callTimeout
	if deadline, ok := ctx.Deadline(); ok {
		wait = time.Until(deadline) * 9 / 10 // so the server gives up first; a timeout on this side costs the connection
	}
	_, err = conn.Exec(ctx, fmt.Sprintf(`BEGIN;
		SET LOCAL idle_in_transaction_session_timeout = %d;
		SET LOCAL lock_timeout = %d;
		SELECT pg_advisory_xact_lock(%d, %d)`,
		maxHold.Milliseconds(), max(1, wait.Milliseconds()), lockSpace, s.lockKey))
	if err != nil {
		unlock()
		return nil, fmt.Errorf("PostgreSQL: waiting for a turn to write: %w", err)
	}
	return unlock, nil
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.pool.Close()
	return nil
}
