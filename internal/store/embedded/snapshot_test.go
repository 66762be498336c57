//go:build unix

package embedded

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestOverlappingSnapshotsAreEachFresh(t *testing.T) {
	dir, logger := t.TempDir(), slog.New(slog.DiscardHandler)
	s, err := Open(vfs.Default, dir, logger)
	check(t, err)
	defer s.Close()
	stop := s.ServeSnapshots(logger)
	defer stop()
	first, err := OpenSnapshot(t.Context(), dir, logger)
	check(t, err)
	_, err = fill(t, s, 0, 1)
	check(t, err)

	heads := make(chan string)
	go func() {
		second, err := OpenSnapshot(t.Context(), dir, logger)
		if err != nil {
			heads <- err.Error()
			return
		}
		head, err := second.Head(t.Context())
		if err := errors.Join(err, second.Close()); err != nil {
			t.Error(err)
		}
		heads <- string(head)
	}()

	// An asker that gives up must not pass for the log's answer to the one that waits.
	for range 2 {
		impatient, cancel := context.WithTimeout(t.Context(), lookEvery)
		_, err = OpenSnapshot(impatient, dir, logger)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("while a snapshot is open: %v", err)
		}
	}
	check(t, first.Close())
	if head := <-heads; head != "1" {
		t.Errorf("the second snapshot has the head %q", head)
	}
}
