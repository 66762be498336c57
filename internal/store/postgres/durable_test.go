//go:build unix

package postgres

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
)

func TestHeadWaitsForTheStandby(t *testing.T) {
	primary := pgtest.New(t)
	url := primary.NewDatabase()
	writer, reader := mustOpen(t, url+"&client_min_messages=error"), mustOpen(t, url)
	standby := primary.Standby()
	primary.RequireStandby(true)
	headOf := func(s *Store, wait time.Duration) (string, error) {
		ctx, cancel := context.WithTimeout(t.Context(), wait)
		defer cancel()
		head, err := s.Head(ctx)
		return string(head), err
	}
	expect := func(want string) {
		t.Helper()
		for _, s := range []*Store{writer, reader} {
			if got, err := headOf(s, time.Minute); got != want {
				t.Fatalf("the head is %q, not %q: %v", got, want, err)
			}
		}
	}
	check(t, writer.Append(t.Context(), store.Batch{Head: []byte("replicated")}))
	expect("replicated")

	standby.Crash()
	expect("replicated")
	appended := make(chan error)
	go func() {
		appended <- writer.Append(t.Context(), store.Batch{Previous: []byte("replicated"), Head: []byte("local")})
	}()
	const cancelWait = `SELECT bool_or(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`
	primary.Await(url, cancelWait)
	if err := <-appended; !errors.Is(err, errNotReplicated) {
		t.Errorf("a commit whose wait was cancelled gave %v", err)
	}

	primary.Await(url, `SELECT head = 'local' FROM ctstaple_head`)
	confirmed := make(chan error)
	go func() {
		_, err := headOf(reader, time.Minute)
		confirmed <- err
	}()
	primary.Await(url, cancelWait)
	if err := <-confirmed; !errors.Is(err, errNotReplicated) {
		t.Errorf("a confirmation whose wait was cancelled gave %v", err)
	}
	for _, s := range []*Store{writer, reader} {
		_, err := headOf(s, time.Second)
		wantError(t, err, "synchronous standby")
	}
	checker, err := Open(t.Context(), url, Options{Logger: slog.New(slog.DiscardHandler), ReadOnly: true})
	check(t, err)
	defer checker.Close()
	if got, err := headOf(checker, time.Minute); got != "local" {
		t.Errorf("a read-only store gave %q, %v", got, err)
	}

	standby.Start()
	expect("local")
}
