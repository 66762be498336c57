package node

import (
	"context"
	"errors"
	"log/slog"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/internal/store/postgres"
	"github.com/ctstaple/ctstaple/proof"
)

// A Location is where a log's entries are: in PostgreSQL at URL or, if that is empty, in Folder.
type Location struct {
	Folder string
	URL    string
	Log    *proof.Log // whose entries they should be; only PostgreSQL needs it
}

// Open opens the store for writing, and creates it if need be.
func (l Location) Open(ctx context.Context, logger *slog.Logger) (store.Store, error) {
	if l.URL != "" {
		return l.openDatabase(ctx, postgres.Options{Logger: logger})
	}
	return asStore(embedded.Open(vfs.Default, l.Folder, logger))
}

// OpenReadOnly changes nothing in the store. An embedded one must not be in use by a log.
func (l Location) OpenReadOnly(ctx context.Context, logger *slog.Logger) (store.Store, error) {
	if l.URL != "" {
		return l.openDatabase(ctx, postgres.Options{Logger: logger, ReadOnly: true})
	}
	return asStore(embedded.OpenReadOnly(l.Folder, logger))
}

// OpenCopy is OpenReadOnly for when any copy will do: a database may be a standby, and of a
// running log's embedded store it opens a snapshot.
func (l Location) OpenCopy(ctx context.Context, logger *slog.Logger) (store.Store, error) {
	if l.URL != "" {
		return l.openDatabase(ctx, postgres.Options{Logger: logger, ReadOnly: true, AllowStandby: true})
	}
	s, err := embedded.OpenReadOnly(l.Folder, logger)
	if errors.Is(err, embedded.ErrInUse) {
		s, err = embedded.OpenSnapshot(ctx, l.Folder, logger)
	}
	return asStore(s, err)
}

func (l Location) openDatabase(ctx context.Context, opts postgres.Options) (store.Store, error) {
	if !postgres.IsURL(l.URL) { // it is not quoted, since it may hold a password
		return nil, errors.New("a store is named by a URL that starts with postgres://; leave it out for the embedded store")
	}
	opts.Owns = func(encoded []byte) bool {
		head, err := proof.ParseSignedHead(encoded)
		if err != nil {
			return false
		}
		_, err = l.Log.VerifyHead(head)
		return err == nil
	}
	return asStore(postgres.Open(ctx, l.URL, opts))
}

// asStore keeps a nil pointer from becoming a Store that is not nil.
func asStore[S store.Store](s S, err error) (store.Store, error) {
	if err != nil {
		return nil, err
	}
	return s, nil
}
