//go:build unix

package embedded

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"syscall"
)

// setLock is the command that takes a lock. Linux has one that belongs to the open file rather than
// to the process, and so notices a log in this very process too.
func setLock() int {
	const linuxOpenFileLock = 37 // F_OFD_SETLK
	if runtime.GOOS == "linux" {
		return linuxOpenFileLock
	}
	return syscall.F_SETLK
}

// lockShared conflicts with the lock that Pebble takes.
func lockShared(name string) (io.Closer, error) {
	file, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return closerFunc(func() error { return nil }), nil // a copy, on which no log has run
	}
	if err != nil {
		return nil, err
	}

	// Any other failure is that of a medium without locks, where no log can be running either.
	err = syscall.FcntlFlock(file.Fd(), setLock(), &syscall.Flock_t{Type: syscall.F_RDLCK})
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// tryLockFolder reports false if another has the lock, which lasts until the folder is closed. On a
// medium without such locks nobody has.
func tryLockFolder(folder *os.File) bool {
	return !errors.Is(syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}
