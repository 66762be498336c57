package replay_test

import (
	"slices"
	"testing"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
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
