package node

import (
	"context"
	"errors"
	"log/slog"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/internal/store/postgres"
)

// OpenStore opens the PostgreSQL store at url, or the one embedded in dir if url is empty.
func OpenStore(ctx context.Context, dir logdir.Dir, url string, logger *slog.Logger) (s store.Store, err error) {
	switch {
	case url == "":
		s, err = embedded.Open(vfs.Default, dir.DataDir(), logger)
	case postgres.IsURL(url):
		s, err = postgres.Open(ctx, url, logger)
	default: // url is not quoted, since it may hold a password
		err = errors.New("a store is named by a URL that starts with postgres://; leave it out for the embedded store")
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}
