//go:build unix

package postgres

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

func open(t *testing.T, url string) (*Store, error) {
	s, err := Open(t.Context(), url, Options{Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		t.Cleanup(s.pool.Close)
	}
	return s, err
}

func mustOpen(t *testing.T, url string) *Store {
	t.Helper()
	s, err := open(t, url)
	check(t, err)
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestErrorsHoldNoPassword(t *testing.T) {
	addr := testenv.FreeAddr(t)
	if _, err := open(t, "postgres://u:hunter2@"+addr+"/db"); err == nil || strings.Contains(err.Error(), "hunter") {
		t.Errorf("with no server: %v", err)
	}
	for _, url := range []string{
		"postgres://u:hunter2@ADDR/db?sslmode=nonsense",
		"postgres://u@ADDR/db?password=hunter2&connect_timeout=x",
		"postgres://u:hunter%zz@ADDR/db",
		"postgres://u:x@hunter@ADDR/db",
		"postgres://u:1/hunter@ADDR/db",
		"postgres://u:1?hunter@ADDR/db",
		"postgres://u:1#hunter@ADDR/db",
		"user=u password=hunter2",
	} {
		if _, err := parseURL(strings.Replace(url, "ADDR", addr, 1)); err == nil || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestServer(t *testing.T) {
	cluster := pgtest.New(t)
	first := store.Batch{Head: []byte("h"), Entries: [][]byte{[]byte("a")}}

	t.Run("wrong password", func(t *testing.T) {
		_, err := open(t, strings.Replace(cluster.NewDatabase(), cluster.Password, "hunter2", 1))
		wantError(t, err, "password authentication failed")
		if err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Error(err)
		}
	})

	t.Run("replicas start at once", func(t *testing.T) {
		url := cluster.NewDatabase()
		var wg sync.WaitGroup
		for range 6 {
			wg.Go(func() {
				if _, err := open(t, url); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
	})

	t.Run("commits are synchronous whatever the setting", func(t *testing.T) {
		url := cluster.NewDatabase()
		s := mustOpen(t, url+"&synchronous_commit=off&default_transaction_isolation=serializable")
		// A deferred trigger runs as the transaction commits.
		cluster.Exec(url, `CREATE TABLE seen (setting text);
			CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
				$$ BEGIN INSERT INTO seen VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$;
			CREATE CONSTRAINT TRIGGER note AFTER UPDATE ON ctstaple_head INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note();
			CREATE CONSTRAINT TRIGGER note AFTER INSERT ON ctstaple_objects INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()`)
		check(t, errors.Join(s.Append(t.Context(), first), s.Put(t.Context(), "k", nil)))
		seen, err := query(t.Context(), s, pgx.RowTo[string], `SELECT setting FROM seen`)
		if err != nil || strings.Join(seen, " ") != "on on" {
			t.Errorf("synchronous_commit was %q: %v", seen, err)
		}
	})

	t.Run("newer format", func(t *testing.T) {
		url := cluster.NewDatabase()
		running := mustOpen(t, url)
		cluster.Exec(url, `UPDATE ctstaple_head SET version = version + 1`)
		_, err := open(t, url)
		wantError(t, err, "upgrade ctstaple")
		_, err = running.Head(t.Context())
		wantError(t, err, "upgrade ctstaple")
		if running.Append(t.Context(), first) == nil {
			t.Error("an old replica wrote to newer data")
		}
	})

	t.Run("stalled holder loses the lock", func(t *testing.T) {
		url := cluster.NewDatabase()
		a, b := mustOpen(t, url), mustOpen(t, url)
		lock := func(s *Store, wait time.Duration) (func(), error) {
			ctx, cancel := context.WithTimeout(t.Context(), wait)
			defer cancel()
			return s.Lock(ctx)
		}
		stalled, err := lock(a, time.Minute)
		check(t, err)
		defer stalled()
		if unlock, err := lock(b, 100*time.Millisecond); err == nil {
			unlock()
			t.Error("two hold the lock")
		}
		check(t, b.Append(t.Context(), first)) // which needs no lock
		unlock, err := lock(b, 10*time.Second)
		check(t, err)
		unlock()
	})

	t.Run("standby is refused", func(t *testing.T) {
		url := cluster.NewDatabase()
		check(t, mustOpen(t, url).Append(t.Context(), first))
		standby := cluster.Standby()
		defer standby.Crash()
		_, err := open(t, strings.Replace(url, cluster.Addr, standby.Addr, 1))
		wantError(t, err, "read only")
		both := mustOpen(t, strings.Replace(url, cluster.Addr, standby.Addr+","+cluster.Addr, 1))
		check(t, both.Put(t.Context(), "k", nil))
	})

	t.Run("another schema's tables", func(t *testing.T) {
		url := cluster.NewDatabase()
		check(t, mustOpen(t, url).Append(t.Context(), first))
		cluster.Exec(url, `CREATE SCHEMA "log's b"; CREATE SCHEMA later`)
		for schema, owns := range map[string]bool{`%22log's%20b%22`: false, "later": true} {
			opts := Options{Logger: slog.New(slog.DiscardHandler), Owns: func(head []byte) bool { return owns && string(head) == "h" }}
			s, err := Open(t.Context(), url+"&search_path="+schema+",public", opts)
			check(t, err)
			if head, err := s.Head(t.Context()); err != nil || (head != nil) != owns {
				t.Errorf("with %s first, the head is %q: %v", schema, head, err)
			}
			unlock, err := s.Lock(t.Context())
			check(t, err)
			unlock()
			check(t, errors.Join(s.Put(t.Context(), schema, nil), s.Close()))
		}
		if keys, err := mustOpen(t, url).Keys(t.Context(), ""); err != nil || strings.Join(keys, " ") != "later" {
			t.Errorf("the first log has the objects %q: %v", keys, err)
		}
	})

	t.Run("unreadable tables further along", func(t *testing.T) {
		url := cluster.NewDatabase()
		check(t, mustOpen(t, url).Append(t.Context(), first))
		cluster.Exec(url, `CREATE ROLE newcomer; CREATE SCHEMA AUTHORIZATION newcomer`)
		var logs strings.Builder
		s, err := Open(t.Context(), url+"&role=newcomer", Options{Logger: slog.New(slog.NewTextHandler(&logs, nil))})
		check(t, err)
		defer s.Close()
		if !strings.Contains(logs.String(), "schema=public") {
			t.Errorf("the only warnings are %q", &logs)
		}
	})

	t.Run("read-only", func(t *testing.T) {
		url := cluster.NewDatabase()
		opts := Options{Logger: slog.New(slog.DiscardHandler), ReadOnly: true}
		_, err := Open(t.Context(), url, opts)
		wantError(t, err, "holds no log")
		check(t, mustOpen(t, url).Append(t.Context(), first))

		standby := cluster.Standby()
		defer standby.Crash()
		onStandby := strings.Replace(url, cluster.Addr, standby.Addr, 1)
		_, err = Open(t.Context(), onStandby, opts)
		wantError(t, err, "standby")
		opts.AllowStandby = true
		for _, url := range []string{onStandby, url + "&default_transaction_read_only=on"} {
			s, err := Open(t.Context(), url, opts)
			check(t, err)
			if head, err := s.Head(t.Context()); string(head) != "h" || !errors.Is(s.Put(t.Context(), "k", nil), store.ErrReadOnly) {
				t.Errorf("got %q, %v, or a write was tried", head, err)
			}
			check(t, s.Close())
		}
	})

	t.Run("crash", func(t *testing.T) {
		s := mustOpen(t, cluster.NewDatabase()+"&synchronous_commit=off")
		check(t, s.Append(t.Context(), first))
		cluster.Crash()
		if _, err := s.Head(t.Context()); err == nil || errors.Is(err, store.ErrBroken) {
			t.Errorf("while the server is down: %v", err)
		}
		cluster.Start()
		if head, err := s.Head(t.Context()); err != nil || string(head) != "h" {
			t.Errorf("afterwards: %q, %v", head, err)
		}
	})
}
