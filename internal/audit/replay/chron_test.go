package replay_test

import (
	"slices"
	"testing"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/proof"
)

func TestChronProofsAtEverySize(t *testing.T) {
	var whole replay.Chron
	reference := testonly.New(rfc6962.DefaultHasher)
	for size := uint64(1); size <= 34; size++ {
		whole.Append([]byte{byte(size - 1)})
		reference.AppendData([]byte{byte(size - 1)})
		var part replay.Chron
		for last := range size {
			leaf, lastPath := []byte{byte(last)}, whole.Prove(last, size)
			part.Append([]byte("dropped"), []byte("too"))
			part.Truncate(last)
			part.Append(leaf)
			want := [32]byte(reference.HashAt(last + 1))
			if part.Root(last+1) != want || replay.PrefixRoot(last, size, leaf, lastPath) != want {
				t.Fatalf("wrong root of the first %d leaves of %d", last+1, size)
			}
			for index := range last + 1 {
				if !slices.Equal(part.ProveWithin(index, size, lastPath), whole.Prove(index, size)) {
					t.Fatalf("wrong path of leaf %d from that of %d, of %d", index, last, size)
				}
			}
		}
	}
}

func TestEdgeGoesOnFromAnyLeaf(t *testing.T) {
	const size = 34
	var whole replay.Chron
	for i := range byte(size) {
		whole.Append([]byte{i})
	}
	for from := range uint64(size) {
		edge := replay.EdgeAt(from, size, []byte{byte(from)}, whole.Prove(from, size))
		for next := from + 1; next <= size; next++ {
			if edge.Size() != next || edge.Root() != whole.Root(next) || !slices.Equal(edge.Path(), whole.Prove(next-1, next)) {
				t.Fatalf("wrong edge of %d leaves, from leaf %d", next, from)
			}
			edge.Append([]byte{byte(next)})
		}
	}
}

func TestEdgeOfTheLargestTree(t *testing.T) {
	const size = 1 << 40
	leaf := []byte("all are the same")
	subtree := rfc6962.DefaultHasher.HashLeaf(leaf)
	var path proof.Inclusion
	for range 40 {
		path = append(path, [32]byte(subtree))
		subtree = rfc6962.DefaultHasher.HashChildren(subtree, subtree)
	}

	edge := replay.EdgeAt(size-3, size, leaf, path)
	edge.Append(leaf, leaf)
	if edge.Size() != size || edge.Root() != [32]byte(subtree) {
		t.Errorf("%d leaves have the root %x, want %x", edge.Size(), edge.Root(), subtree)
	}
}
