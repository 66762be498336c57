package postgres

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// A commit is durable on the primary before it waits for a synchronous standby. If that wait is
// cancelled, or the primary restarts, the commit becomes visible although the standby may lack it.
// A head that was merely read must therefore not be published: a failover would lose it.

var errNotReplicated = errors.New("the wait for the synchronous standby was cancelled")

const abandonedWait = "ctstaple: abandoned wait" // a key of a connection's custom data

// noteAbandonedWait catches the warning that is the only sign of a wait cancelled on the server's
// side, since the statement then succeeds. The routine's name is the same in every language.
func noteAbandonedWait(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == "SyncRepWaitForLSN" {
		conn.CustomData()[abandonedWait] = true
	}
}

func checkReplicated(conn *pgconn.PgConn) error {
	_, abandoned := conn.CustomData()[abandonedWait]
	delete(conn.CustomData(), abandonedWait)
	if abandoned {
		return errNotReplicated
	}
	return nil
}

func (s *Store) isDurable(head []byte) bool {
	known := s.durableHead.Load()
	return known != nil && bytes.Equal(*known, head)
}

// awaitDurable returns the latest head once the standby has it. Locking the row is a write that
// holds up no other. Its commit follows the head's in the journal, and waits for the standby.
func (s *Store) awaitDurable(ctx context.Context) (head []byte, err error) {
	err = s.call(ctx, func(ctx context.Context, conn *pgxpool.Conn) error {
		sql := durably + s.tables.Replace(`SELECT encode(head, 'hex') FROM ctstaple_head FOR KEY SHARE`)
		results, err := conn.Conn().PgConn().Exec(ctx, sql).ReadAll()
		if err := errors.Join(err, checkReplicated(conn.Conn().PgConn())); err != nil {
			return err
		}
		rows := results[len(results)-1].Rows
		if len(rows) != 1 {
			return errHeadRows(len(rows))
		}
		head, err = hex.DecodeString(string(rows[0][0]))
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("the latest head is not known to have reached the synchronous standby: %w", err)
	}
	s.durableHead.Store(&head)
	return head, nil
}
