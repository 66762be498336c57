package embedded

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
)

// A guard stands between Pebble and the disk. Pebble answers a failed write by ending the
// process, by panicking with its locks in disorder, or by retrying for ever, so it is never told
// of one: the guard trips, and from then on every goroutine that would change a file is parked
// for good. The disk is left as a crash would leave it, which Pebble does recover from.
type guard struct {
	vfs.FS
	logger *slog.Logger

	once    sync.Once
	tripped chan struct{}
	err     error // set before tripped is closed

	changing sync.RWMutex // held for reading during each change, so that release can wait them out
	unlock   func() error
}

func (g *guard) trip(cause error) {
	g.once.Do(func() {
		g.err = fmt.Errorf("%w: %w", store.ErrBroken, cause)
		close(g.tripped)
	})
}

func (g *guard) broken() error {
	select {
	case <-g.tripped:
		return g.err
	default:
		return nil
	}
}

// attempt makes a change whose failure Pebble can cope with.
func (g *guard) attempt(change func() error) error {
	g.changing.RLock()
	if g.broken() != nil {
		g.changing.RUnlock()
		select {}
	}
	defer g.changing.RUnlock()
	return change()
}

// insist returns only if the change is made.
func (g *guard) insist(change func() error) error {
	err := g.attempt(change)
	for errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) { // a flood of connections passes
		time.Sleep(50 * time.Millisecond)
		err = g.attempt(change)
	}
	if err != nil {
		g.trip(err)
		select {}
	}
	return nil
}

// release lets the folder be opened again after a trip.
func (g *guard) release() error {
	g.changing.Lock()
	defer g.changing.Unlock()
	if g.unlock == nil {
		return nil
	}
	return g.unlock()
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func (g *guard) Lock(name string) (io.Closer, error) {
	g.changing.Lock()
	defer g.changing.Unlock()
	lock, err := g.FS.Lock(name)
	if err != nil {
		return nil, lockError(err)
	}
	g.unlock = sync.OnceValue(lock.Close)
	return closerFunc(g.unlock), nil
}

func (g *guard) open(open func() (vfs.File, error)) (vfs.File, error) {
	f := &guardedFile{guard: g}
	return f, g.insist(func() (err error) {
		f.File, err = open()
		return err
	})
}

func (g *guard) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return g.open(func() (vfs.File, error) { return g.FS.Create(name, category) })
}

func (g *guard) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return g.open(func() (vfs.File, error) { return g.FS.ReuseForWrite(from, to, category) })
}

func (g *guard) OpenDir(name string) (vfs.File, error) {
	f, err := g.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return &guardedFile{f, g}, nil
}

func (g *guard) Rename(from, to string) error {
	return g.insist(func() error { return g.FS.Rename(from, to) })
}

func (g *guard) Remove(name string) error {
	return g.attempt(func() error { return g.FS.Remove(name) })
}

type guardedFile struct {
	vfs.File
	guard *guard
}

func (f *guardedFile) Write(p []byte) (int, error) {
	return len(p), f.guard.insist(func() error {
		_, err := f.File.Write(p)
		return err
	})
}

func (f *guardedFile) SyncTo(length int64) (full bool, err error) {
	err = f.guard.insist(func() (err error) {
		full, err = f.File.SyncTo(length)
		return err
	})
	return full, err
}

func (f *guardedFile) Sync() error     { return f.guard.insist(f.File.Sync) }
func (f *guardedFile) SyncData() error { return f.guard.insist(f.File.SyncData) }
func (f *guardedFile) Close() error    { return f.guard.insist(f.File.Close) }

// Infof, Errorf and Fatalf make the guard Pebble's logger.
func (g *guard) Infof(format string, args ...any)  { g.logger.Debug(fmt.Sprintf(format, args...)) }
func (g *guard) Errorf(format string, args ...any) { g.logger.Error(fmt.Sprintf(format, args...)) }

// Fatalf must not return: Pebble would go on as if all were well.
func (g *guard) Fatalf(format string, args ...any) {
	g.trip(fmt.Errorf(format, args...))
	select {}
}

// damaged and failed park their callers once the store is broken. Pebble would otherwise retry a
// compaction that fails before it writes, for ever and on every core.
func (g *guard) damaged(info pebble.DataCorruptionInfo) {
	g.trip(fmt.Errorf("%s: %w", info.Path, info.Details))
	select {}
}

func (g *guard) failed(err error) {
	if g.Errorf("background error: %v", err); g.broken() != nil {
		select {}
	}
}

// watch runs f, and gives up on it if the guard trips.
func watch[T any](g *guard, f func() (T, error)) (result T, _ error) {
	if err := g.broken(); err != nil {
		return result, err
	}
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = f()
		done <- err
	}()
	select {
	case <-g.tripped:
		return result, g.err
	case err := <-done:
		if isDamage(err) {
			g.trip(err)
		}
		// What f read may be a write whose sync has just failed.
		if broken := g.broken(); broken != nil {
			return result, broken
		}
		return value, err
	}
}
