package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

// A History is a log's latest head, and the first of the leaves under it. It stages its changes in
// a state folder, and keeps the tree over the leaves in a cache. Head is safe for concurrent use,
// and the other methods are for one goroutine.
type History struct {
	client     *Client
	downloader *downloader
	folder     *state.Folder
	position   *state.Position

	head     atomic.Pointer[proof.Head]
	chron    *replay.Chron // the tree over the stored leaves
	mismatch error         // between that tree and the leaves
}

// NewHistory returns the history that folder has. Call LoadHead and then Resume before anything else.
func NewHistory(client *Client, folder *state.Folder) *History {
	return &History{client: client, downloader: newDownloader(client), folder: folder, position: &folder.Checkpoint.Position}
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

// Err returns why the cached tree cannot be trusted until the next Resume, or nil.
func (h *History) Err() error {
	if err := h.chron.Err(); err != nil {
		return err
	}
	return h.mismatch
}

// noteMismatch records that a stored leaf and the cached tree disagree. Which of the two is damaged
// shows when the tree is built again.
func (h *History) noteMismatch(index uint64) error {
	h.mismatch = fmt.Errorf("the cached tree does not have the stored entry %d", index)
	return h.Err()
}

// LoadHead reads the stored head, if there is one.
func (h *History) LoadHead(log *proof.Log) error {
	if h.position.Head == nil && h.Stored() == 0 {
		return nil
	}
	head, err := replay.VerifyHead(log, h.position.Head)
	h.head.Store(head)
	return err
}

// Resume takes over a tree of the first stored leaves, adds the rest, and checks the result against
// the stored head. It shows each page of those leaves to visit once the tree has it.
func (h *History) Resume(ctx context.Context, chron *replay.Chron, visit func(start uint64, leaves [][]byte) error) error {
	h.chron = chron
	h.mismatch = errors.New("the cached tree has yet to be checked")
	for leaves, err := range h.folder.SavedPages(ctx, chron.Size(), h.Stored()) {
		if err != nil {
			return err
		}
		start := chron.Size()
		chron.Append(leaves...)
		if err := visit(start, leaves); err != nil {
			return err
		}
	}

	edge, err := h.edge(ctx)
	if err != nil {
		return err
	}
	if chron.Size() != edge.Size() || chron.Root(chron.Size()) != edge.Root() {
		return cmp.Or(chron.Err(), errNotSigned(h.Stored()))
	}
	h.mismatch = nil
	return nil
}

// LeafCheck returns a function that reads all the leaves that are stored now, and checks that the
// log signed them. That function may run beside the History's other methods.
func (h *History) LeafCheck(ctx context.Context) (func(context.Context) error, error) {
	signed, err := h.edge(ctx)
	return func(ctx context.Context) error {
		var read replay.Edge
		for leaves, err := range h.folder.SavedPages(ctx, 0, signed.Size()) {
			if err != nil {
				return err
			}
			read.Append(leaves...)
		}
		if read.Root() != signed.Root() {
			return errNotSigned(signed.Size())
		}
		return nil
	}, err
}

// edge returns the edge of the stored leaves as the head has it. It does not use the cache.
func (h *History) edge(ctx context.Context) (replay.Edge, error) {
	if h.Stored() == 0 {
		return replay.Edge{}, nil
	}
	last, err := h.folder.Leaf(ctx, h.Stored()-1)
	if err != nil {
		return replay.Edge{}, err
	}
	edge, _, err := signedEdge(h.Head(), h.Stored()-1, last, h.position.Path)
	if err != nil {
		return replay.Edge{}, h.folder.Fail(errNotSigned(h.Stored()))
	}
	return edge, nil
}

// signedEdge checks that a leaf is under head, and returns the edge that ends with it, and its path.
func signedEdge(head *proof.Head, index uint64, leaf []byte, path [][]byte) (replay.Edge, proof.Inclusion, error) {
	verified, err := evidence.Leaf{Index: index, Leaf: leaf, Path: path}.Verify(head)
	if err != nil {
		return replay.Edge{}, nil, err
	}
	return replay.EdgeAt(index, head.Size(), leaf, verified), verified, nil
}

func errNotSigned(size uint64) error {
	return fmt.Errorf("the first %d entries are not those that the log signed", size)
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

// Unstored returns the entries under the latest head that follow the stored ones. A page may be
// spoiled on the way, so the source gives it only once it is known to be signed. The source may run
// beside the History's other methods, but the head must stay until its pages have gone to Extend.
func (h *History) Unstored(ctx context.Context) (replay.Source, error) {
	edge, err := h.edge(ctx)
	if err != nil {
		return nil, err
	}
	return h.downloader.pages(h.Head(), edge), nil
}

// Extend stages the next page from Unstored, and calls judge, which can prove the page's leaves.
// If that fails, the history is as it was.
func (h *History) Extend(page replay.Page, judge func() error) error {
	before := *h.position
	h.chron.Append(page.Leaves...)
	h.folder.StageLeaves(page.Leaves)
	h.position.Stored = h.chron.Size()
	h.position.Path = api.FormatHashes(page.Path)

	err := judge()
	if err != nil {
		*h.position = before
		h.folder.UnstageLeaves(len(page.Leaves))
		h.chron.Truncate(before.Stored)
	}
	return err
}

// Prove returns leaves with their audit paths under the latest head. It asks the log only if some
// are not stored.
func (h *History) Prove(ctx context.Context, indexes ...uint64) ([]evidence.Leaf, error) {
	head := h.Head()
	if slices.ContainsFunc(indexes, func(index uint64) bool { return index >= h.Stored() }) {
		return h.client.Leaves(ctx, head, indexes...)
	}
	if err := h.Err(); err != nil {
		return nil, err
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
		if _, err := leaves[i].Verify(head); err != nil {
			return nil, h.noteMismatch(index)
		}
	}
	return leaves, nil
}

// Leaves is Prove for a caller that needs no paths.
func (h *History) Leaves(ctx context.Context, indexes ...uint64) ([][]byte, error) {
	leaves := make([][]byte, len(indexes))
	if slices.ContainsFunc(indexes, func(index uint64) bool { return index >= h.Stored() }) {
		proved, err := h.client.Leaves(ctx, h.Head(), indexes...)
		for i, leaf := range proved {
			leaves[i] = leaf.Leaf
		}
		return leaves, err
	}

	for i, index := range indexes {
		leaf, err := h.folder.Leaf(ctx, index)
		if err != nil {
			return nil, err
		}
		if err := h.checkStored(index, leaf); err != nil {
			return nil, err
		}
		leaves[i] = leaf
	}
	return leaves, nil
}

func (h *History) checkStored(index uint64, leaf []byte) error {
	if err := h.Err(); err != nil {
		return err
	}
	if !h.chron.Has(index, leaf) {
		return h.noteMismatch(index)
	}
	return nil
}

// Saved returns the committed leaves in [start, end), a page at a time.
func (h *History) Saved(ctx context.Context, start, end uint64) iter.Seq2[[][]byte, error] {
	return func(yield func([][]byte, error) bool) {
		for leaves, err := range h.folder.SavedPages(ctx, start, end) {
			for i := 0; i < len(leaves) && err == nil; i++ {
				err = h.checkStored(start+uint64(i), leaves[i])
			}
			start += uint64(len(leaves))
			if !yield(leaves, err) || err != nil {
				return
			}
		}
	}
}

// Entry parses a stored leaf.
func (h *History) Entry(ctx context.Context, index uint64) (replay.Entry, error) {
	leaves, err := h.Leaves(ctx, index)
	if err != nil {
		return replay.Entry{}, err
	}
	return replay.Parse(index, leaves[0])
}
