package node

import (
	"context"
	"errors"
	"log/slog"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/logdir"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
)

// OpenStore opens the store at url, or the one embedded in dir if url is empty.
func OpenStore(_ context.Context, dir logdir.Dir, url string, logger *slog.Logger) (store.Store, error) {
	if url != "" {
		return nil, errors.New("the embedded store is the only kind")
	}
	s, err := embedded.Open(vfs.Default, dir.DataDir(), logger)
	if err != nil {
		return nil, err
	}
	return s, nil
}
