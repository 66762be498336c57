// Package state is what the audit of one log remembers on disk: a checkpoint, the log's leaves,
// and small named objects such as alerts.
//
// All parts of an audit stage their changes in one Folder, and one atomic write saves them. So a
// crash cannot keep an entry and lose the alert that it gave rise to.
package state

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// PageSize is how many leaves SavedPages reads at once.
const PageSize = 1024

// ErrFailed means that a Folder could not be read or written, and can only be closed.
var ErrFailed = errors.New("the monitor's state")

// A Folder is the state of one log's audit. It is for one goroutine.
type Folder struct {
	Checkpoint Checkpoint

	dir    string
	store  store.Store
	failed error

	savedCheckpoint []byte // kept as the store's head
	savedLeaves     uint64

	stagedLeaves  [][]byte
	stagedObjects map[string][]byte
}

// Open locks and reads the folder for a log inside parent, and makes it if there is none.
func Open(ctx context.Context, parent string, log proof.LogID, logger *slog.Logger) (*Folder, error) {
	dir := filepath.Join(parent, log.String())
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s, err := embedded.Open(vfs.Default, dir, logger)
	if errors.Is(err, embedded.ErrInUse) {
		return nil, fmt.Errorf("%s is in use by another monitor", dir)
	} else if err != nil {
		return nil, err
	}

	f := &Folder{Checkpoint: Checkpoint{Version: version}, dir: dir, store: s, stagedObjects: make(map[string][]byte)}
	if err := f.loadCheckpoint(ctx); err != nil {
		return nil, errors.Join(f.unreadable(err), s.Close())
	}
	return f, nil
}

func (f *Folder) loadCheckpoint(ctx context.Context) error {
	saved, err := f.store.Head(ctx)
	if err != nil || saved == nil {
		return err
	}
	f.Checkpoint, err = parseCheckpoint(saved)
	f.savedCheckpoint = saved
	f.savedLeaves = f.Checkpoint.Stored
	return err
}

func (f *Folder) unreadable(cause error) error { return fmt.Errorf("reading %s: %w", f.dir, cause) }

// Dir returns the folder's path.
func (f *Folder) Dir() string { return f.dir }

// Close releases the folder, and drops what is staged.
func (f *Folder) Close() error { return f.store.Close() }

// Fail marks the folder as unusable unless err is nil, since memory may now be ahead of the disk.
// It returns the first failure so far, which wraps ErrFailed, or nil.
func (f *Folder) Fail(err error) error {
	if err != nil && f.failed == nil {
		f.failed = fmt.Errorf("%w in %s has failed: %w", ErrFailed, f.dir, err)
	}
	return f.failed
}

// Commit saves the checkpoint and all that is staged, even if ctx has ended.
func (f *Folder) Commit(ctx context.Context) error {
	next, err := json.Marshal(f.Checkpoint)
	if err := f.Fail(err); err != nil {
		return err
	}
	if len(f.stagedObjects) == 0 && bytes.Equal(next, f.savedCheckpoint) {
		return nil
	}

	batch := store.Batch{Previous: f.savedCheckpoint, Head: next, Start: f.savedLeaves, Entries: f.stagedLeaves, Objects: f.stagedObjects}
	if err := f.store.Append(context.WithoutCancel(ctx), batch); err != nil {
		return f.Fail(err)
	}

	f.savedCheckpoint = next
	f.savedLeaves += uint64(len(f.stagedLeaves))
	f.stagedLeaves = nil
	f.stagedObjects = make(map[string][]byte)
	return nil
}

// StageLeaves adds leaves after those that the folder has.
func (f *Folder) StageLeaves(leaves [][]byte) { f.stagedLeaves = append(f.stagedLeaves, leaves...) }

// UnstageLeaves takes back the last n staged leaves.
func (f *Folder) UnstageLeaves(n int) { f.stagedLeaves = f.stagedLeaves[:len(f.stagedLeaves)-n] }

// Leaf returns a leaf that is saved or staged.
func (f *Folder) Leaf(ctx context.Context, index uint64) ([]byte, error) {
	if index >= f.savedLeaves {
		return f.stagedLeaves[index-f.savedLeaves], nil
	}
	leaves, err := f.readLeaves(ctx, index, 1)
	if err != nil {
		return nil, f.Fail(err)
	}
	return leaves[0], nil
}

// SavedPages returns the saved leaves in [start, end), a page at a time. Unlike the other methods it
// is safe for concurrent use, and so leaves it to the caller to Fail the folder.
func (f *Folder) SavedPages(ctx context.Context, start, end uint64) iter.Seq2[[][]byte, error] {
	return func(yield func([][]byte, error) bool) {
		for at := start; at < end; at += PageSize {
			if err := ctx.Err(); err != nil {
				yield(nil, err)
				return
			}
			leaves, err := f.readLeaves(ctx, at, int(min(PageSize, end-at)))
			if !yield(leaves, err) || err != nil {
				return
			}
		}
	}
}

func (f *Folder) readLeaves(ctx context.Context, start uint64, n int) ([][]byte, error) {
	leaves, err := f.store.Entries(ctx, start, n)
	if err == nil && len(leaves) < n {
		err = fmt.Errorf("entry %d is missing", start+uint64(len(leaves)))
	}
	return leaves, err
}

// Get reads the JSON of a staged or saved object into value, and reports whether there is one.
func (f *Folder) Get(ctx context.Context, key string, value any) (found bool, err error) {
	data, staged := f.stagedObjects[key]
	if !staged {
		data, err = f.store.Get(ctx, key)
	}
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	if err == nil {
		err = json.Unmarshal(data, value)
	}
	if err != nil {
		return false, f.Fail(fmt.Errorf("%s: %w", key, err))
	}
	return true, nil
}

// Stage sets an object to the JSON of value. The next Commit reports a failure.
func (f *Folder) Stage(key string, value any) {
	data, err := json.Marshal(value)
	if err := f.Fail(err); err != nil {
		return
	}
	f.stagedObjects[key] = data
}

// Delete removes a saved object at once.
func (f *Folder) Delete(ctx context.Context, key string) error {
	return f.Fail(f.store.Delete(ctx, key))
}

// Load calls use for each saved object whose key has the prefix, in order, with the rest of its key.
func (f *Folder) Load(ctx context.Context, prefix string, use func(name string, value []byte) error) error {
	if f.savedCheckpoint == nil {
		return nil
	}
	keys, err := f.store.Keys(ctx, prefix)
	if err != nil {
		return f.unreadable(err)
	}
	for _, key := range keys {
		value, err := f.store.Get(ctx, key)
		if err != nil {
			return f.unreadable(err)
		}
		if err := use(strings.TrimPrefix(key, prefix), value); err != nil {
			return f.unreadable(err)
		}
	}
	return nil
}
