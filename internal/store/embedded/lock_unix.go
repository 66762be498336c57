//go:build unix

package embedded

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"
)

// lockShared conflicts with the lock that Pebble takes in another process.
func lockShared(name string) (io.Closer, error) {
	file, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return closerFunc(func() error { return nil }), nil // a copy, on which no log has run
	}
	if err != nil {
		return nil, err
	}

	// Any other failure is that of a medium without locks, where no log can be running either.
	err = syscall.FcntlFlock(file.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_RDLCK})
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
