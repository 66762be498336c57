package embedded

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Only the process that has a database open can make a consistent copy of it. Another one asks for
// that through files in the database's folder, which works wherever the folder can be reached and
// opens no port. The asker makes the request file. The log renames it while it works, makes the
// snapshot out of hard links, and then removes it. The log also deletes the snapshot, once nobody
// holds its lock, so that a reader that is killed leaves nothing behind. There is one request and one
// snapshot, so askers take turns: otherwise one could take another's older snapshot for its own.
const (
	snapshotName = "snapshot"
	requestName  = snapshotName + ".wanted"
	takingName   = snapshotName + ".taking"
	partialName  = snapshotName + ".partial"

	lookEvery    = 100 * time.Millisecond
	keepSnapshot = 30 * time.Second // for its reader to take the lock
	snapshotWait = 30 * time.Second
)

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// OpenSnapshot has the log that is running on dir take a snapshot, and opens that read-only. It
// waits for as long as another snapshot is open.
func OpenSnapshot(ctx context.Context, dir string, logger *slog.Logger) (*Store, error) {
	turn, err := awaitTurn(ctx, dir, logger)
	if err != nil {
		return nil, err
	}
	if err := requestSnapshot(ctx, dir); err != nil {
		return nil, errors.Join(err, turn.Close())
	}
	s, err := OpenReadOnly(filepath.Join(dir, snapshotName), logger)
	if err != nil {
		return nil, errors.Join(err, turn.Close())
	}
	s.turn = turn
	return s, nil
}

func awaitTurn(ctx context.Context, dir string, logger *slog.Logger) (io.Closer, error) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	announce := sync.OnceFunc(func() { logger.Info("waiting for another backup to finish") })
	for !tryLockFolder(folder) {
		announce()
		select {
		case <-time.After(lookEvery):
		case <-ctx.Done():
			return nil, errors.Join(ctx.Err(), folder.Close())
		}
	}
	return folder, nil
}

func requestSnapshot(ctx context.Context, dir string) error {
	request := filepath.Join(dir, requestName)
	if err := os.WriteFile(request, nil, 0o644); err != nil {
		return fmt.Errorf("asking the running log for a snapshot, which takes the right to write to its folder: %w", err)
	}
	defer os.Remove(request)

	ctx, cancel := context.WithTimeout(ctx, snapshotWait)
	defer cancel()
	for exists(request) || exists(filepath.Join(dir, takingName)) {
		select {
		case <-time.After(lookEvery / 4):
		case <-ctx.Done():
			return fmt.Errorf("the running log took no snapshot; it may be from the first release, or still starting: %w", ctx.Err())
		}
	}

	if !exists(filepath.Join(dir, snapshotName)) {
		return errors.New("the running log could not take a snapshot; its own logs say why")
	}
	return nil
}

// ServeSnapshots answers OpenSnapshot until stop is called, which must come before Close.
func (s *Store) ServeSnapshots(logger *slog.Logger) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	server := &snapshotServer{store: s}
	go func() {
		defer close(stopped)
		ticker := time.NewTicker(lookEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
			case <-ctx.Done():
				server.discard()
				return
			}
			if err := server.step(); err != nil {
				logger.Error("no snapshot could be taken for a backup", "cause", err)
			}
		}
	}()
	return func() {
		cancel()
		<-stopped
	}
}

type snapshotServer struct {
	store *Store
	taken time.Time
}

func (s *snapshotServer) path(name string) string { return filepath.Join(s.store.dir, name) }

func (s *snapshotServer) step() error {
	wanted := exists(s.path(requestName))
	if !wanted && time.Since(s.taken) < keepSnapshot {
		return nil
	}
	if gone := s.discard(); !gone || !wanted {
		return nil
	}

	if err := os.Rename(s.path(requestName), s.path(takingName)); err != nil {
		return err
	}
	defer os.Remove(s.path(takingName))
	err := s.take()
	s.taken = time.Now()
	return errors.Join(err, os.RemoveAll(s.path(partialName)))
}

// discard deletes the last snapshot unless it is being read, and reports whether there is none now.
func (s *snapshotServer) discard() (gone bool) {
	if !exists(s.path(snapshotName)) {
		return true
	}
	lock, err := vfs.Default.Lock(filepath.Join(s.path(snapshotName), "LOCK"))
	if _, cannotOpen := errors.AsType[*fs.PathError](err); err != nil && !cannotOpen {
		return false
	}
	if err == nil {
		defer lock.Close()
	}
	return os.RemoveAll(s.path(snapshotName)) == nil
}

func (s *snapshotServer) take() error {
	partial := s.path(partialName)
	if err := os.RemoveAll(partial); err != nil {
		return err
	}
	if err := s.store.checkpoint(partial); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(partial, "LOCK"), nil, 0o644); err != nil {
		return err
	}
	return os.Rename(partial, s.path(snapshotName))
}

// checkpoint holds up Append for as long as the journals take to copy. Otherwise the copy could
// have a head that a crash then takes from the store itself.
func (s *Store) checkpoint(dir string) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	_, err := use(s, func() (struct{}, error) { return struct{}{}, s.db.Checkpoint(dir, pebble.WithFlushedWAL()) })
	return err
}
