package embedded

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// ErrInUse means that another process has the folder open.
var ErrInUse = errors.New("another process is using this folder; stop it first, or use PostgreSQL to run several replicas")

// A guard is the file system that Pebble writes through. Pebble answers a failed write by ending
// the process, by panicking with its locks in disorder, or by retrying for ever, so it is never
// told of one: the guard trips the breaker, and from then on every goroutine that would change a
// file is parked. The disk is left as a crash would leave it, which Pebble does recover from.
type guard struct {
	vfs.FS
	breaker *breaker
	exempt  string // the start of the paths of snapshots, whose failure Pebble reports and survives

	// changing guards unlock. Each change to a file holds it for reading, so that release can wait
	// for those under way.
	changing sync.RWMutex
	unlock   func() error // of the folder
}

// attempt makes a change whose failure Pebble can cope with.
func (g *guard) attempt(change func() error) error {
	g.changing.RLock()
	if g.breaker.broken() != nil {
		g.changing.RUnlock()
		park()
	}
	defer g.changing.RUnlock()
	return change()
}

// insist makes a change, and never returns if that fails. It retries while the process is out of
// file descriptors, since a flood of connections can cause that, and passes.
func (g *guard) insist(change func() error) error {
	err := g.attempt(change)
	for errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
		time.Sleep(50 * time.Millisecond)
		err = g.attempt(change)
	}
	if err != nil {
		g.breaker.trip(err)
		park()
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
	if _, cannotOpen := errors.AsType[*fs.PathError](err); cannotOpen {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w (%w)", ErrInUse, err)
	}
	g.unlock = sync.OnceValue(lock.Close)
	return closerFunc(g.unlock), nil
}

func (g *guard) exempts(path string) bool { return g.exempt != "" && strings.HasPrefix(path, g.exempt) }

func (g *guard) open(open func() (vfs.File, error)) (vfs.File, error) {
	f := &guardedFile{guard: g}
	return f, g.insist(func() (err error) {
		f.File, err = open()
		return err
	})
}

func (g *guard) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if g.exempts(name) {
		return g.FS.Create(name, category)
	}
	return g.open(func() (vfs.File, error) { return g.FS.Create(name, category) })
}

func (g *guard) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return g.open(func() (vfs.File, error) { return g.FS.ReuseForWrite(from, to, category) })
}

func (g *guard) OpenDir(name string) (vfs.File, error) {
	f, err := g.FS.OpenDir(name)
	if err != nil || g.exempts(name) {
		return f, err
	}
	return &guardedFile{File: f, guard: g}, nil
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
