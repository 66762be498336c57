package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	defaultConnections = 16
	minConnections     = 4 // one holds the lock while another writes
	connectTimeout     = 3 * time.Second

	// lockSpace sets our advisory locks apart from those of other programs.
	lockSpace = 0x63747374
)

// schema makes the tables, under a lock because replicas may start at once. The one row of
// ctstaple_head holds an empty head until the log signs one. Keys sort by their bytes.
const schema = `
	SELECT pg_advisory_xact_lock($1::integer, 0);
	CREATE TABLE IF NOT EXISTS ctstaple_head (
		single  boolean PRIMARY KEY DEFAULT true CHECK (single),
		version integer NOT NULL,
		head    bytea NOT NULL
	);
	CREATE TABLE IF NOT EXISTS ctstaple_entries (index bigint PRIMARY KEY, record bytea NOT NULL);
	CREATE TABLE IF NOT EXISTS ctstaple_objects (key text COLLATE "C" PRIMARY KEY, value bytea NOT NULL);
	INSERT INTO ctstaple_head VALUES (true, $2::integer, '') ON CONFLICT DO NOTHING`

// IsURL reports whether location names a PostgreSQL database.
func IsURL(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// Open connects to the database at url, and makes the tables if they are not there. As with
// libpq, what url leaves out comes from the PG… environment variables and the password file.
func Open(ctx context.Context, url string, logger *slog.Logger) (*Store, error) {
	return OpenFormat(ctx, url, store.LogFormat(), logger)
}

// OpenFormat is Open for data of any format. It migrates older data before it returns.
func OpenFormat(ctx context.Context, url string, format store.Format, logger *slog.Logger) (*Store, error) {
	cfg, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), cfg)
	if err != nil {
		return nil, fmt.Errorf("PostgreSQL: %w", err)
	}
	s := &Store{pool: pool, format: format}
	if err := s.prepare(ctx, logger); err != nil {
		pool.Close()
		return nil, err
	}
	return s, nil
}

// parseURL quotes nothing of url, which may hold a password in any place if it is malformed.
func parseURL(url string) (*pgxpool.Config, error) {
	// A password with a bare delimiter would be taken in part for the host or the database, and
	// those do appear in errors.
	_, rest, _ := strings.Cut(url, "://")
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
		return nil, errors.New(`the PostgreSQL URL is ambiguous: percent-encode "@", "/", "?" and "#" in the password and the parameters, or set PGPASSWORD`)
	}
	cfg, err := pgxpool.ParseConfig(url)
	if err != nil || !IsURL(url) {
		return nil, errors.New("the PostgreSQL URL is malformed, or names a file that cannot be read; the form is postgres://USER@HOST:PORT/DATABASE?sslmode=verify-full")
	}

	if !strings.Contains(url, "pool_max_conns=") {
		cfg.MaxConns = defaultConnections
	}
	cfg.MaxConns = max(cfg.MaxConns, minConnections)

	conn := cfg.ConnConfig
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = connectTimeout
	}
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = "ctstaple"
	}
	// The simple protocol quotes its arguments on this side, which is safe only with these.
	conn.RuntimeParams["client_encoding"] = "UTF8"
	conn.RuntimeParams["standard_conforming_strings"] = "on"
	// Connect only to the primary. A standby lags, so the log would take its entries for lost.
	conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	return cfg, nil
}

func (s *Store) prepare(ctx context.Context, logger *slog.Logger) error {
	var exists, syncs bool
	err := s.call(ctx, func(ctx context.Context, conn *pgxpool.Conn) error {
		return conn.QueryRow(ctx, `SELECT to_regclass('ctstaple_head') IS NOT NULL, current_setting('fsync')::boolean`,
			pgx.QueryExecModeSimpleProtocol).Scan(&exists, &syncs)
	})
	if err != nil {
		return err
	}
	// The schema is skipped if it is there, so that a role that may not create tables can use them.
	if !exists {
		if _, err := s.write(ctx, schema, lockSpace, s.format.Version()); err != nil {
			return err
		}
	}
	if !syncs {
		logger.Warn("PostgreSQL runs with fsync off: a power cut would lose signed entries, and end the log")
	}
	return s.format.Migrate(ctx, migrator{Store: s})
}
