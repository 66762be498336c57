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
)

// IsURL reports whether location names a PostgreSQL database.
func IsURL(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// Options say how to open a database. Only Logger is required.
type Options struct {
	Logger *slog.Logger

	// Format is that of the data. By default it is a log's.
	Format store.Format

	// Owns reports whether a stored head is this log's. See findSchema.
	Owns func(head []byte) bool

	// ReadOnly has nothing written, so it needs no right but SELECT. Head may then return what a
	// standby has yet to get, and must not be used to publish one.
	ReadOnly bool

	// AllowStandby lets a ReadOnly store use a standby if the URL leads to no primary.
	AllowStandby bool
}

// Open connects to the database at url. Unless it is read-only, it makes the tables if they are not
// there, and migrates older data. As with libpq, what url leaves out comes from the PG…
// environment variables and the password file.
func Open(ctx context.Context, url string, opts Options) (*Store, error) {
	cfg, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	if opts.Format == nil {
		opts.Format = store.LogFormat()
	}
	if !opts.ReadOnly {
		return connect(ctx, cfg, opts)
	}

	cfg.ConnConfig.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	s, err := connect(ctx, cfg.Copy(), opts)
	if _, unreachable := errors.AsType[*pgconn.ConnectError](err); unreachable && opts.AllowStandby {
		cfg.ConnConfig.ValidateConnect = nil
		return connect(ctx, cfg, opts)
	}
	return s, err
}

func connect(ctx context.Context, cfg *pgxpool.Config, opts Options) (*Store, error) {
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), cfg)
	if err != nil {
		return nil, fmt.Errorf("PostgreSQL: %w", err)
	}
	s := &Store{pool: pool, format: opts.Format, readOnly: opts.ReadOnly}
	if err := s.prepare(ctx, opts); err != nil {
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
	// Behind PgBouncer in transaction mode, a prepared statement would stay on a connection that is no longer ours.
	if !strings.Contains(url, "default_query_exec_mode=") {
		conn.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	conn.OnNotice = noteAbandonedWait
	// The simple protocol quotes its arguments on this side, which is safe only with these.
	conn.RuntimeParams["client_encoding"] = "UTF8"
	conn.RuntimeParams["standard_conforming_strings"] = "on"
	// Connect only to the primary. A standby lags, so the log would take its entries for lost.
	conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	return cfg, nil
}

func (s *Store) prepare(ctx context.Context, opts Options) error {
	schema, exists, err := s.findSchema(ctx, opts)
	if err != nil {
		return err
	}
	s.tables = tablesIn(schema)
	switch {
	case s.readOnly && !exists:
		return fmt.Errorf("PostgreSQL: schema %q holds no log: it has no table ctstaple_head", schema)
	case s.readOnly:
		return nil
	case !exists: // it is skipped otherwise, so that a role that may not create tables can use them
		if _, err := s.write(ctx, createTables, lockSpace, s.format.Version()); err != nil {
			return err
		}
	}

	if err := s.survey(ctx, schema, opts.Logger); err != nil {
		return err
	}
	return s.format.Migrate(ctx, migrator{Store: s})
}

// survey finds the key of the lock, and warns now of what would hurt later.
func (s *Store) survey(ctx context.Context, schema string, logger *slog.Logger) error {
	type findings struct {
		LockKey   int32
		Syncs     bool
		CanDelete bool
	}
	rows, err := query(ctx, s, pgx.RowToStructByPos[findings],
		`SELECT $1::text::regclass::oid::integer, current_setting('fsync')::boolean, has_table_privilege($2::text, 'DELETE')`,
		pgx.Identifier{schema, headTable}.Sanitize(), pgx.Identifier{schema, objectTable}.Sanitize())
	if err != nil {
		return err
	}

	s.lockKey = rows[0].LockKey
	if !rows[0].Syncs {
		logger.Warn("PostgreSQL runs with fsync off: a power cut would lose signed entries, and end the log")
	}
	if !rows[0].CanDelete {
		logger.Warn("the database role lacks DELETE on " + objectTable + ", so superseded CRLs will pile up")
	}
	return nil
}
