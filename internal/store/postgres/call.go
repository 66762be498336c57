package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ctstaple/ctstaple/internal/store"
)

// callTimeout bounds a call whose context has no deadline.
const callTimeout = 30 * time.Second

// durably precedes every write. It makes the commit synchronous and sets the isolation that swap
// relies on and the warnings that noteAbandonedWait needs, whatever the server, the role or the URL has set.
const durably = `
	SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
	SET LOCAL client_min_messages = warning;
	SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') <> 'remote_apply';`

// call runs f on a connection from the pool. Cancelling ctx ends the wait for a connection, but
// only its deadline interrupts f. Interrupting a query closes its connection, and any HTTP client
// could cause that by hanging up.
func (s *Store) call(ctx context.Context, f func(context.Context, *pgxpool.Conn) error) error {
	deadline, ok := ctx.Deadline()
	if !ok {
		deadline = time.Now().Add(callTimeout)
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	conn, err := s.pool.Acquire(ctx)
	if err != nil {
		if errors.Is(err, context.DeadlineExceeded) {
			s.pool.Reset()
		}
		return fmt.Errorf("PostgreSQL: %w", err)
	}
	defer conn.Release()

	ctx, cancel = context.WithDeadline(context.WithoutCancel(ctx), deadline)
	defer cancel()
	err = f(ctx, conn)
	if err == nil {
		return nil
	}

	if conn.Conn().IsClosed() || code(err) == readOnly {
		s.pool.Reset() // after a restart or a failover the other connections are no better
	}
	if c := code(err); c == dataCorrupted || c == indexCorrupted {
		return fmt.Errorf("%w: PostgreSQL: %w", store.ErrBroken, err)
	}
	return fmt.Errorf("PostgreSQL: %w", err)
}

// SQLSTATE codes.
const (
	readOnly       = "25006"
	dataCorrupted  = "XX001"
	indexCorrupted = "XX002"
)

func code(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	return ""
}

// write returns how many rows its last statement touched.
func (s *Store) write(ctx context.Context, sql string, args ...any) (rows int64, err error) {
	if s.readOnly {
		return 0, store.ErrReadOnly
	}
	err = s.call(ctx, func(ctx context.Context, conn *pgxpool.Conn) error {
		tag, err := conn.Exec(ctx, durably+s.tables.Replace(sql), append([]any{pgx.QueryExecModeSimpleProtocol}, args...)...)
		rows = tag.RowsAffected()
		return errors.Join(err, checkReplicated(conn.Conn().PgConn()))
	})
	return rows, err
}

func query[T any](ctx context.Context, s *Store, scan pgx.RowToFunc[T], sql string, args ...any) (values []T, err error) {
	err = s.call(ctx, func(ctx context.Context, conn *pgxpool.Conn) error {
		rows, err := conn.Query(ctx, s.tables.Replace(sql), args...)
		if err != nil {
			return err
		}
		values, err = pgx.CollectRows(rows, scan)
		return err
	})
	return values, err
}
