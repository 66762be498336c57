package judge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/store"
)

// A cacheKeeper keeps the cache under a history and its replay true to the stored leaves. It takes
// up the last checkpoint at a start, and builds the cache again whenever there is doubt about it.
type cacheKeeper struct {
	cache    *replay.Cache
	replayer *replay.Replayer
	history  *follow.History
	folder   *state.Folder
	logger   *slog.Logger

	inherited bool   // the cache is from an earlier run
	stopCheck func() // ends the check in the background, and waits for it; nil if there is none
}

// err returns why the cache cannot be trusted, or nil.
func (k *cacheKeeper) err() error { return cmp.Or(k.replayer.Err(), k.history.Err()) }

// distrust has the cache built again, and returns err.
func (k *cacheKeeper) distrust(cause error) error {
	k.cache.Distrust(cause)
	return k.err()
}

// vouch is err for a caller that is about to blame the log with no evidence. Checksums are too
// little for that, so it has a cache from an earlier run built again.
func (k *cacheKeeper) vouch() error {
	if k.inherited {
		return k.distrust(errors.New("it shows a fault in the log that no evidence confirms"))
	}
	return k.err()
}

func (k *cacheKeeper) resume(ctx context.Context) error {
	err := k.takeUp(ctx)
	switch {
	case err == nil:
		k.inherited = true
		return nil
	case ctx.Err() != nil:
		return err
	}
	return k.rebuild(ctx, err)
}

// takeUp goes on from the cache's last checkpoint, and starts the check of what comes before it.
func (k *cacheKeeper) takeUp(ctx context.Context) error {
	if err := k.replayer.Load(); err != nil {
		return err
	}
	if applied := k.folder.Checkpoint.Applied; k.replayer.Size() > applied {
		return fmt.Errorf("it has %d entries and the state only %d", k.replayer.Size(), applied)
	}
	if err := k.restore(ctx); err != nil {
		return err
	}

	checkLeaves, err := k.history.LeafCheck(ctx)
	if err != nil {
		return err
	}
	if k.history.Stored() <= state.PageSize { // too few to be worth a goroutine
		k.check(ctx, checkLeaves)
		return cmp.Or(ctx.Err(), k.err())
	}

	var wg sync.WaitGroup
	background, cancel := context.WithCancel(context.WithoutCancel(ctx))
	wg.Go(func() { k.check(background, checkLeaves) })
	k.stopCheck = func() {
		cancel()
		wg.Wait()
	}
	return nil
}

// check reads all stored leaves and all of the cache. What it finds wrong shows in err. If that is
// a leaf, the rebuild that follows fails the state folder.
func (k *cacheKeeper) check(ctx context.Context, checkLeaves func(context.Context) error) {
	if err := checkLeaves(ctx); err != nil && ctx.Err() == nil {
		k.cache.Distrust(err)
	}
	k.cache.Scrub(ctx)
}

func (k *cacheKeeper) stopChecking() {
	if k.stopCheck != nil {
		k.stopCheck()
		k.stopCheck = nil
	}
}

// restore brings the cache up to the stored leaves. It checks the chronological tree against the
// stored head, which ties all that was saved with that tree to this history.
func (k *cacheKeeper) restore(ctx context.Context) error {
	applied := k.folder.Checkpoint.Applied
	progress := store.LogProgress(k.logger, "building the cache", time.Now)
	return k.history.Resume(ctx, k.cache.Chron(k.replayer.Size()), func(start uint64, leaves [][]byte) error {
		if start >= applied {
			return nil
		}
		if err := k.replayer.Restore(leaves[:min(uint64(len(leaves)), applied-start)]); err != nil {
			return err
		}
		progress(k.replayer.Size(), applied)
		return k.replayer.CheckpointIfDue()
	})
}

// rebuild makes the cache from the stored leaves alone. If it fails, err says so.
func (k *cacheKeeper) rebuild(ctx context.Context, cause error) error {
	k.stopChecking()
	if k.history.Stored() > 0 {
		k.logger.Warn("building the cache from the stored entries", "cause", cause, "entries", k.history.Stored())
	}
	k.inherited = false

	err := k.replayer.Reset()
	if err == nil {
		err = k.restore(ctx)
	}
	if err != nil {
		k.cache.Distrust(err) // so that half a cache does not pass for the latest state
		return err
	}
	return k.replayer.Checkpoint()
}

// with runs step on a sound cache. It fails the state folder if a new cache does not last one step,
// or cannot be built: that is the disk's fault, and must not count as the log's.
func (k *cacheKeeper) with(ctx context.Context, step func(context.Context) error) error {
	if k.err() == nil {
		if err := step(ctx); k.err() == nil {
			return err
		}
	}
	if err := cmp.Or(k.folder.Fail(nil), ctx.Err()); err != nil {
		return err
	}

	if err := k.rebuild(ctx, k.err()); err != nil {
		if ctx.Err() != nil {
			return err
		}
		return k.folder.Fail(err)
	}
	err := step(ctx)
	if failure := k.err(); failure != nil {
		return k.folder.Fail(failure)
	}
	return err
}

// close leaves a checkpoint for the next start, or an empty cache if there is doubt about this one.
func (k *cacheKeeper) close() error {
	k.stopChecking()
	var err error
	if k.err() == nil && k.folder.Fail(nil) == nil {
		err = k.replayer.Checkpoint()
	}
	if k.err() != nil {
		err = k.replayer.Reset()
	}
	return errors.Join(err, k.cache.Close())
}
