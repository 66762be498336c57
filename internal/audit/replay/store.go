package replay

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const storePage = 1024

// ErrDamaged means that a store does not hold one consistent history.
var ErrDamaged = errors.New("the log is damaged")

func damaged(cause error) error { return fmt.Errorf("%w: %w", ErrDamaged, cause) }

// StoreOptions are the options of VerifyStore.
type StoreOptions struct {
	// Heads were published by the log, so its history must hold them. Get them before the call.
	Heads []proof.SignedHead

	// Progress, if set, is called after each run of entries.
	Progress func(done, total uint64)

	// CacheDir is an empty folder for the replay's state, which the caller removes. Without one, the
	// state is kept in memory. CacheBytes is as for OpenCache.
	CacheDir   string
	CacheBytes int64
}

// VerifyStore checks all that a log has stored, and returns its head, which is nil if it has
// never signed one. It writes nothing to the store, and the log may be running. An error that does
// not wrap ErrDamaged means that it could not tell.
func VerifyStore(ctx context.Context, log *proof.Log, s store.Store, opts StoreOptions) (*proof.SignedHead, error) {
	c, err := OpenCache(opts.CacheDir, opts.CacheBytes, nil)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	return verifyStore(ctx, c, log, s, opts)
}

// verifyStore starts again, once, if the cache fails.
func verifyStore(ctx context.Context, c *Cache, log *proof.Log, s store.Store, opts StoreOptions) (*proof.SignedHead, error) {
	v := &storeVerifier{log: log, store: s, cache: c}
	v.issuers = NewIssuers(v.blob)
	v.replayer = New(Config{Log: log, Cache: c, Blobs: v.blob})
	head, err := v.run(ctx, opts)
	if v.replayer.Err() != nil && v.replayer.Reset() == nil {
		head, err = v.run(ctx, opts)
	}
	if failure := v.replayer.Err(); failure != nil {
		// The cause is not wrapped: it may be store.ErrBroken, which here says nothing of the log.
		return nil, errors.New("the temporary cache has failed: " + failure.Error())
	}

	if !errors.Is(err, ErrDamaged) && (errors.Is(err, store.ErrBroken) || errors.Is(err, store.ErrDamagedBlob) || errors.Is(err, ErrWithheld)) {
		err = damaged(err)
	}
	if err != nil {
		return nil, err
	}
	return head, nil
}

type storeVerifier struct {
	log      *proof.Log
	store    store.Store
	cache    *Cache
	replayer *Replayer
	chron    *Chron
	issuers  *Issuers
}

func (v *storeVerifier) run(ctx context.Context, opts StoreOptions) (*proof.SignedHead, error) {
	v.chron = v.cache.Chron(0)
	noted, err := v.notedHeads(ctx) // before the stored head, so that a running log cannot note a later one in between
	if err != nil {
		return nil, err
	}
	encoded, err := v.store.Head(ctx)
	if err != nil {
		return nil, err
	}
	if mark, _ := store.SplitMark(encoded); mark != "" {
		return nil, errors.New(strings.TrimSpace(mark))
	}
	head, err := v.parseHead("the stored head", encoded)
	if err != nil {
		return nil, err
	}

	if head != nil {
		if err := v.replay(ctx, *head, opts.Progress); err != nil {
			return nil, err
		}
	}
	if err := v.checkEnd(ctx, encoded); err != nil {
		return nil, err
	}

	for _, h := range opts.Heads {
		if err := v.checkInHistory(ctx, "the head on record", h.Bytes()); err != nil {
			return nil, err
		}
	}
	for _, h := range noted {
		// Another log that was once pointed at this store may have left one.
		if err := v.checkInHistory(ctx, "a head noted in the store", h); err != nil && !errors.Is(err, proof.ErrUnknownLog) {
			return nil, err
		}
	}
	return head, nil
}

// notedHeads returns the heads that replicas have noted in the store as they halted.
func (v *storeVerifier) notedHeads(ctx context.Context) ([][]byte, error) {
	keys, err := v.store.Keys(ctx, store.ClaimPrefix)
	if err != nil {
		return nil, err
	}
	heads := make([][]byte, len(keys))
	for i, key := range keys {
		heads[i], err = v.store.Get(ctx, key)
		if err != nil {
			return nil, err
		}
	}
	return heads, nil
}

// parseHead returns nil if encoded is nil.
func (v *storeVerifier) parseHead(what string, encoded []byte) (*proof.SignedHead, error) {
	if encoded == nil {
		return nil, nil
	}
	head, err := VerifyHead(v.log, encoded)
	if err != nil {
		return nil, damaged(fmt.Errorf("%s: %w", what, err))
	}
	return new(head.Signed()), nil
}

func (v *storeVerifier) replay(ctx context.Context, head proof.SignedHead, progress func(done, total uint64)) error {
	for page, err := range v.replayer.Check(ctx, v.pages(head.Size)) {
		if err != nil {
			return err
		}
		faults, err := v.replayer.Apply(page)
		switch {
		case err != nil:
			return err
		case len(faults) > 0 && errors.Is(faults[0], ErrUnjudged):
			return faults[0]
		case len(faults) > 0:
			return damaged(faults[0])
		}

		v.chron.Append(page.Leaves...)
		if err := v.replayer.CheckpointIfDue(); err != nil {
			return err
		}
		if progress != nil {
			progress(v.chron.Size(), head.Size)
		}
	}

	if err := v.checkInHistory(ctx, "the stored head", head.Bytes()); err != nil {
		return err
	}
	fault, err := v.replayer.CheckExpiries(head)
	if fault != nil {
		return damaged(fault)
	}
	return err
}

// pages returns the first size entries as the log would serve them.
func (v *storeVerifier) pages(size uint64) Source {
	return func(ctx context.Context) iter.Seq2[Page, error] {
		return func(yield func(Page, error) bool) {
			for start := uint64(0); start < size; start += storePage {
				records, err := v.read(ctx, start, int(min(storePage, size-start)))
				if !yield(v.issuers.Page(start, records), err) || err != nil {
					return
				}
			}
		}
	}
}

// read returns exactly n entries.
func (v *storeVerifier) read(ctx context.Context, start uint64, n int) ([]entry.Record, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	stored, err := v.store.Entries(ctx, start, n)
	if err != nil {
		return nil, err
	} else if len(stored) < n {
		return nil, damaged(fmt.Errorf("entry %d is missing", start+uint64(len(stored))))
	}

	records := make([]entry.Record, n)
	for i, b := range stored {
		records[i], err = entry.ParseRecord(b)
		if err != nil {
			return nil, damaged(fmt.Errorf("entry %d: %w", start+uint64(i), err))
		}
	}
	return records, nil
}

func (v *storeVerifier) blob(ctx context.Context, digest entry.Digest) (io.ReadCloser, error) {
	r, err := store.OpenBlob(ctx, v.store, digest)
	if errors.Is(err, store.ErrNotFound) {
		return nil, ErrWithheld
	} else if err != nil {
		return nil, err
	}
	return io.NopCloser(r), nil
}

// checkEnd checks that no entry lies beyond the head, unless a running log has moved on.
func (v *storeVerifier) checkEnd(ctx context.Context, head []byte) error {
	beyond, err := v.store.Entries(ctx, v.chron.Size(), 1)
	if err != nil || len(beyond) == 0 {
		return err
	}
	now, err := v.store.Head(ctx)
	if err == nil && bytes.Equal(now, head) {
		return damaged(fmt.Errorf("entry %d is stored, but the stored head does not cover it", v.chron.Size()))
	}
	return err
}

// checkInHistory checks that a head, if there is one, is part of the history replayed.
func (v *storeVerifier) checkInHistory(ctx context.Context, what string, encoded []byte) error {
	head, err := v.parseHead(what, encoded)
	switch {
	case head == nil:
		return err
	case head.Size > v.chron.Size():
		return damaged(fmt.Errorf("%s has %d entries and the store only %d, as after a restore from an old backup", what, head.Size, v.chron.Size()))
	case head.ChronRoot != v.chron.Root(head.Size):
		return damaged(fmt.Errorf("the first %d stored entries are not those under %s", head.Size, what))
	}

	last := Origin()
	if head.Size > 0 {
		records, err := v.read(ctx, head.Size-1, 1)
		if err != nil {
			return err
		}
		last, err = entry.ParseLeaf(records[0].Leaf)
		if err != nil {
			return damaged(err)
		}
	}
	if err := CheckHead(*head, last); err != nil {
		return damaged(err)
	}
	return nil
}
