package crlwatch

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
)

// Marks on a list's blob, each followed by its hash.
//
// Whoever pins writes the pin and then looks for doom; whoever deletes writes doom and then looks
// for a pin. So no entry comes to name a list that another replica is deleting.
const (
	loosePrefix = "crl/loose/" // to be deleted once unused; holds when it was stored
	pinPrefix   = "crl/pin/"   // an entry may name it, so it is kept for good
	doomPrefix  = "crl/doom/"  // being deleted
)

const (
	// keepUnused gives every replica time to move on from a superseded list.
	keepUnused = time.Hour
	// keepOrphans is how long a list is held that no current certificate has a use for.
	keepOrphans = 90 * 24 * time.Hour
)

func mark(prefix string, digest entry.Digest) string { return prefix + hex.EncodeToString(digest[:]) }

func (w *Watcher) marked(ctx context.Context, prefix string, digest entry.Digest) (bool, error) {
	_, err := w.cfg.Store.Get(ctx, mark(prefix, digest))
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// putBlob stores a verified list. The mark comes first, so that a crash leaves nothing behind for good.
func (w *Watcher) putBlob(ctx context.Context, digest entry.Digest, der io.Reader) error {
	w.storing.Lock()
	err := w.reprieve(ctx, digest)
	if err == nil {
		err = w.cfg.Store.Put(ctx, mark(loosePrefix, digest), []byte(w.cfg.Log.Now().Format(time.RFC3339)))
	}
	w.storing.Unlock()
	if err != nil {
		return err
	}
	// PutBlob would leave a damaged copy as it is.
	existing, err := store.OpenBlob(ctx, w.cfg.Store, digest)
	if err == nil {
		_, err = io.Copy(io.Discard, existing)
	}
	if errors.Is(err, store.ErrDamagedBlob) {
		w.cfg.Logger.Error("a stored CRL is damaged, and is being written again", "cause", err)
		err = store.DeleteBlob(ctx, w.cfg.Store, digest)
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return store.PutBlob(ctx, w.cfg.Store, digest, der)
}

// reprieve clears the doom that a crash has left. In a shared store the deleter may still be at work,
// so the list has to wait until some replica has finished the job. The caller holds w.storing.
func (w *Watcher) reprieve(ctx context.Context, digest entry.Digest) error {
	if _, shared := w.cfg.Store.(store.Shared); shared {
		return w.checkNotDoomed(ctx, digest)
	}
	return w.cfg.Store.Delete(ctx, mark(doomPrefix, digest))
}

func (w *Watcher) checkNotDoomed(ctx context.Context, digest entry.Digest) error {
	doomed, err := w.marked(ctx, doomPrefix, digest)
	if doomed {
		return fmt.Errorf("CRL %x is being deleted", digest)
	}
	return err
}

// pin must succeed before an entry names the list.
func (w *Watcher) pin(ctx context.Context, digest entry.Digest) error {
	const sound = "stored"
	key := mark(pinPrefix, digest)
	if state, err := w.cfg.Store.Get(ctx, key); string(state) == sound || err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if err := w.cfg.Store.Put(ctx, key, []byte("wanted")); err != nil {
		return err
	}
	if err := w.checkNotDoomed(ctx, digest); err != nil {
		return err
	}
	if _, err := store.OpenBlob(ctx, w.cfg.Store, digest); err != nil {
		return fmt.Errorf("CRL %x: %w", digest, err)
	}
	return w.cfg.Store.Put(ctx, key, []byte(sound))
}

// housekeep lets go of lists that are of no more use.
func (w *Watcher) housekeep(ctx context.Context) error {
	w.storing.Lock()
	defer w.storing.Unlock()
	if err := w.load(ctx); err != nil {
		return err
	}
	now, used := w.cfg.Log.Now(), make(map[entry.Digest]bool)
	for _, h := range w.all() {
		if !w.orphaned(h, now) {
			used[h.list.Hash] = true
			continue
		}
		for _, key := range h.records {
			if err := w.cfg.Store.Delete(ctx, key); err != nil {
				return err
			}
		}
		w.replace(h, nil)
	}
	return w.collect(ctx, used, now)
}

// orphaned reports whether h's signer is long expired, or its URL long out of use. A submission
// that names the URL has it fetched again.
func (w *Watcher) orphaned(h *held, now time.Time) bool {
	if now.Sub(h.signer.NotAfter) > keepOrphans {
		return true
	}
	return h.url != "" && w.cfg.Interval > 0 && now.Sub(h.list.ThisUpdate) > keepOrphans && !w.follows(h.url)
}

// collect deletes the blobs that have been unused for long enough.
func (w *Watcher) collect(ctx context.Context, used map[entry.Digest]bool, now time.Time) error {
	keys, err := w.cfg.Store.Keys(ctx, loosePrefix)
	if err != nil {
		return err
	}
	unused := make(map[entry.Digest]time.Time)
	for _, key := range keys {
		raw, err := hex.DecodeString(strings.TrimPrefix(key, loosePrefix))
		if err != nil || len(raw) != len(entry.Digest{}) || used[entry.Digest(raw)] {
			continue
		}
		digest := entry.Digest(raw)
		since, ok := w.unused[digest]
		if !ok {
			since = now
		}
		if unused[digest] = since; now.Sub(since) > keepUnused {
			if err := w.deleteBlob(ctx, digest, now); err != nil {
				return err
			}
		}
	}
	w.unused = unused
	return nil
}

func (w *Watcher) deleteBlob(ctx context.Context, digest entry.Digest, now time.Time) error {
	s := w.cfg.Store
	text, err := s.Get(ctx, mark(loosePrefix, digest))
	if errors.Is(err, store.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	if stored, err := time.Parse(time.RFC3339, string(text)); err == nil && now.Sub(stored) <= keepUnused {
		return nil // someone has just stored it again
	}
	if err := s.Put(ctx, mark(doomPrefix, digest), text); err != nil {
		return err
	}
	pinned, err := w.marked(ctx, pinPrefix, digest)
	if err == nil && !pinned {
		err = store.DeleteBlob(ctx, s, digest)
	}
	if err == nil {
		err = s.Delete(ctx, mark(doomPrefix, digest))
	}
	if err == nil {
		err = s.Delete(ctx, mark(loosePrefix, digest))
	}
	return err
}
