package crlwatch

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
)

// Marks on a list's blob. Each is an object whose key is one of these and the list's hash.
//
// Whoever pins a blob writes the pin and then looks for a deletion mark. Whoever deletes one writes
// that mark and then looks for a pin. So no entry comes to name a list that another replica is deleting.
const (
	markLoose    = "crl/loose/" // to be deleted once unused; its value is when it was stored
	markPinned   = "crl/pin/"   // an entry may name it, so it is kept for good
	markDeleting = "crl/doom/"
)

// keepUnused gives every replica time to move on from a superseded list.
const keepUnused = time.Hour

// A blobStore keeps the DER of lists: for good if an entry names one, and else while it is in use.
type blobStore struct {
	store  store.Store
	now    func() time.Time
	logger *slog.Logger

	mu          sync.Mutex // keeps this replica from deleting a blob as it stores it again, and guards the map
	unusedSince map[entry.Digest]time.Time
}

func markKey(mark string, digest entry.Digest) string { return mark + hex.EncodeToString(digest[:]) }

func (b *blobStore) hasMark(ctx context.Context, mark string, digest entry.Digest) (bool, error) {
	_, err := b.store.Get(ctx, markKey(mark, digest))
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// put stores a verified list. The mark comes first, so that a crash leaves nothing behind for good.
func (b *blobStore) put(ctx context.Context, digest entry.Digest, der io.Reader) error {
	if err := b.markAsLoose(ctx, digest); err != nil {
		return err
	}

	// PutBlob would leave a damaged copy as it is.
	_, err := store.CheckBlob(ctx, b.store, digest)
	if errors.Is(err, store.ErrDamagedBlob) {
		b.logger.Error("a stored CRL is damaged, and is being written again", "cause", err)
		err = store.DeleteBlob(ctx, b.store, digest)
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return store.PutBlob(ctx, b.store, digest, der)
}

func (b *blobStore) markAsLoose(ctx context.Context, digest entry.Digest) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.cancelDeletion(ctx, digest); err != nil {
		return err
	}
	return b.store.Put(ctx, markKey(markLoose, digest), []byte(b.now().Format(time.RFC3339)))
}

// cancelDeletion clears a deletion mark that a crash has left. In a shared store another replica may
// still be deleting, so there the list has to wait until one of them has finished.
func (b *blobStore) cancelDeletion(ctx context.Context, digest entry.Digest) error {
	if _, shared := b.store.(store.Shared); shared {
		return b.checkNotDeleting(ctx, digest)
	}
	return b.store.Delete(ctx, markKey(markDeleting, digest))
}

func (b *blobStore) checkNotDeleting(ctx context.Context, digest entry.Digest) error {
	deleting, err := b.hasMark(ctx, markDeleting, digest)
	if deleting {
		return fmt.Errorf("CRL %x is being deleted", digest)
	}
	return err
}

// pin must succeed before an entry names the list.
func (b *blobStore) pin(ctx context.Context, digest entry.Digest) error {
	const wanted, confirmed = "wanted", "stored"
	key := markKey(markPinned, digest)
	value, err := b.store.Get(ctx, key)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if string(value) == confirmed {
		return nil
	}

	if err := b.store.Put(ctx, key, []byte(wanted)); err != nil {
		return err
	}
	if err := b.checkNotDeleting(ctx, digest); err != nil {
		return err
	}
	if _, err := store.OpenBlob(ctx, b.store, digest); err != nil {
		return fmt.Errorf("CRL %x: %w", digest, err)
	}
	return b.store.Put(ctx, key, []byte(confirmed))
}

// collect deletes the loose blobs that have been unused for long enough.
func (b *blobStore) collect(ctx context.Context, used map[entry.Digest]bool) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	keys, err := b.store.Keys(ctx, markLoose)
	if err != nil {
		return err
	}

	now := b.now()
	unusedSince := make(map[entry.Digest]time.Time)
	for _, key := range keys {
		raw, err := hex.DecodeString(strings.TrimPrefix(key, markLoose))
		if err != nil || len(raw) != len(entry.Digest{}) || used[entry.Digest(raw)] {
			continue
		}
		digest := entry.Digest(raw)
		since, noted := b.unusedSince[digest]
		if !noted {
			since = now
		}
		unusedSince[digest] = since
		if now.Sub(since) <= keepUnused {
			continue
		}
		if err := b.delete(ctx, digest, now); err != nil {
			return err
		}
	}
	b.unusedSince = unusedSince
	return nil
}

func (b *blobStore) delete(ctx context.Context, digest entry.Digest, now time.Time) error {
	storedAt, err := b.store.Get(ctx, markKey(markLoose, digest))
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	if at, err := time.Parse(time.RFC3339, string(storedAt)); err == nil && now.Sub(at) <= keepUnused {
		return nil // someone has just stored it again
	}

	if err := b.store.Put(ctx, markKey(markDeleting, digest), storedAt); err != nil {
		return err
	}
	pinned, err := b.hasMark(ctx, markPinned, digest)
	if err != nil {
		return err
	}
	if !pinned {
		if err := store.DeleteBlob(ctx, b.store, digest); err != nil {
			return err
		}
	}
	if err := b.store.Delete(ctx, markKey(markDeleting, digest)); err != nil {
		return err
	}
	return b.store.Delete(ctx, markKey(markLoose, digest))
}
