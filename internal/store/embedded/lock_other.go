//go:build !unix

package embedded

import (
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// lockShared falls back on Pebble's own lock, which needs a folder that can be written.
func lockShared(name string) (io.Closer, error) { return vfs.Default.Lock(name) }
