//go:build !unix

package embedded

import (
	"io"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// lockShared falls back on Pebble's own lock, which needs a folder that can be written.
func lockShared(name string) (io.Closer, error) { return vfs.Default.Lock(name) }

// tryLockFolder has no lock to take, so backups must not overlap.
func tryLockFolder(*os.File) bool { return true }
