package follow

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

const resumePage = 4096

// A History is a log's latest head, and the first of the leaves under it. It stages its changes in
// a state folder. Head is safe for concurrent use, and the other methods are for one goroutine.
type History struct {
	client   *Client
	folder   *state.Folder
	position *state.Position

	head  atomic.Pointer[proof.Head]
	chron replay.Chron // the tree over the stored leaves
}

// NewHistory returns the history that folder has. Call Resume before anything else.
func NewHistory(client *Client, folder *state.Folder) *History {
	return &History{client: client, folder: folder, position: &folder.Checkpoint.Position}
}

// Head returns the latest head, or nil before the first.
func (h *History) Head() *proof.Head { return h.head.Load() }

// Size returns the size of the latest head, or 0 before the first.
func (h *History) Size() uint64 {
	if head := h.Head(); head != nil {
		return head.Size()
	}
	return 0
}

// Stored returns the number of leaves stored.
func (h *History) Stored() uint64 { return h.position.Stored }

// RootAt returns the root over the first size leaves, which must be stored.
func (h *History) RootAt(size uint64) ([32]byte, error) {
	if size > h.Stored() {
		return [32]byte{}, fmt.Errorf("only %d leaves are stored, not %d", h.Stored(), size)
	}
	return h.chron.Root(size), nil
}

// Resume rebuilds the tree from the stored leaves, and checks it against the stored head. It shows
// each page of leaves to visit, so that a start reads them only once.
func (h *History) Resume(ctx context.Context, log *proof.Log, visit func(start uint64, leaves [][]byte) error) error {
	stored := h.Stored()
	if h.position.Head == nil && stored == 0 {
		return nil
	}
	head, err := replay.VerifyHead(log, h.position.Head)
	if err != nil {
		return err
	}
	h.head.Store(head)
	if stored == 0 {
		return nil
	}

	for start := uint64(0); start < stored; start += resumePage {
		leaves, err := h.folder.SavedLeaves(ctx, start, int(min(resumePage, stored-start)))
		if err == nil {
			err = visit(start, leaves)
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		h.chron.Append(leaves...)
	}

	last, err := h.folder.Leaf(ctx, stored-1)
	if err != nil {
		return err
	}
	return h.checkSigned(evidence.Leaf{Index: stored - 1, Leaf: last, Path: h.position.Path})
}

// checkSigned checks that the leaves in the tree are the first under the head, given the last of
// them with its audit path.
func (h *History) checkSigned(last evidence.Leaf) error {
	head := h.Head()
	path, err := last.Verify(head)
	if err != nil || replay.PrefixRoot(last.Index, head.Size(), last.Leaf, path) != h.chron.Root(h.chron.Size()) {
		return fmt.Errorf("the first %d entries are not those that the log signed", h.chron.Size())
	}
	return nil
}

// FetchLinks returns the leaves that tie this history to a larger head, proved under that head:
// the last leaf under the present head, then the last stored leaf if that is another.
func (h *History) FetchLinks(ctx context.Context, larger *proof.Head) ([]evidence.Leaf, error) {
	size := h.Head().Size()
	indexes := []uint64{size - 1}
	if h.Stored() > 0 && h.Stored() < size {
		indexes = append(indexes, h.Stored()-1)
	}
	return h.client.Leaves(ctx, larger, indexes...)
}

// Advance makes head the latest. The caller has checked that it continues this history. If it adds
// leaves to a head that had some, links is the result of FetchLinks; otherwise it is nil.
func (h *History) Advance(head *proof.Head, links []evidence.Leaf) {
	if len(links) > 0 && h.Stored() > 0 {
		h.position.Path = links[len(links)-1].Path
	}
	h.position.Head = head.Signed().Bytes()
	h.head.Store(head)
}

// Extend fetches the next page of entries, offers it to accept, and stages its leaves. After an
// error, from accept or not, the history is as it was.
func (h *History) Extend(ctx context.Context, accept func(leaves, extras [][]byte) error) error {
	leaves, extras, err := h.client.Entries(ctx, h.Stored(), min(api.MaxPage, h.Head().Size()-h.Stored()))
	if err != nil {
		return err
	}

	h.chron.Append(leaves...)
	defer func() { h.chron.Truncate(h.Stored()) }() // drops the page again unless it gets stored

	// The page may have been spoiled on the way, so accept sees it only once it is known to be signed.
	path, err := h.lastPath(ctx)
	if err != nil {
		return err
	}
	if err := h.checkSigned(evidence.Leaf{Index: h.chron.Size() - 1, Leaf: leaves[len(leaves)-1], Path: path}); err != nil {
		return err
	}
	if err := accept(leaves, extras); err != nil {
		return err
	}

	h.folder.StageLeaves(leaves)
	h.position.Stored = h.chron.Size()
	h.position.Path = path
	return nil
}

// lastPath returns the audit path of the tree's last leaf under the head. It asks the log unless
// the tree is complete.
func (h *History) lastPath(ctx context.Context) ([][]byte, error) {
	head := h.Head()
	last := h.chron.Size() - 1
	if h.chron.Size() == head.Size() {
		return api.FormatHashes(h.chron.Prove(last, head.Size())), nil
	}
	fetched, err := h.client.Leaves(ctx, head, last)
	if err != nil {
		return nil, err
	}
	return fetched[0].Path, nil
}

// Prove returns leaves with their audit paths under the latest head. It asks the log only if some
// are not stored.
func (h *History) Prove(ctx context.Context, indexes ...uint64) ([]evidence.Leaf, error) {
	head := h.Head()
	if slices.ContainsFunc(indexes, func(index uint64) bool { return index >= h.Stored() }) {
		return h.client.Leaves(ctx, head, indexes...)
	}
	lastPath, err := api.ParseHashes(h.position.Path)
	if err != nil {
		return nil, err
	}

	leaves := make([]evidence.Leaf, len(indexes))
	for i, index := range indexes {
		leaf, err := h.folder.Leaf(ctx, index)
		if err != nil {
			return nil, err
		}
		path := h.chron.ProveWithin(index, head.Size(), lastPath)
		leaves[i] = evidence.Leaf{Index: index, Leaf: leaf, Path: api.FormatHashes(path)}
	}
	return leaves, nil
}

// Entry parses a stored leaf.
func (h *History) Entry(ctx context.Context, index uint64) (replay.Entry, error) {
	leaf, err := h.folder.Leaf(ctx, index)
	if err != nil {
		return replay.Entry{}, err
	}
	return replay.Parse(index, leaf)
}
