package state

import (
	"encoding/hex"
	"encoding/json"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

func TestChronRootVectors(t *testing.T) {
	var vectors struct {
		Leaves []string `json:"leaves_hex"`
		Roots  []string `json:"root_hex_by_size"`
	}
	if err := json.Unmarshal(testenv.CorpusFile(t, "merkle", "tree.json"), &vectors); err != nil || len(vectors.Roots) == 0 {
		t.Fatalf("%d roots, %v", len(vectors.Roots), err)
	}
	staged := newChronTree(nil, 0)
	for _, text := range vectors.Leaves {
		leaf, err := hex.DecodeString(text)
		if err != nil {
			t.Fatal(err)
		}
		if err := staged.add(tlog.RecordHash(leaf)); err != nil {
			t.Fatal(err)
		}
	}
	for size, want := range vectors.Roots {
		if root, err := chronRoot(uint64(size), staged); err != nil || hex.EncodeToString(root[:]) != want {
			t.Errorf("size %d: got %x, %v; want %s", size, root, err, want)
		}
	}
}
