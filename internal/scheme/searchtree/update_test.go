package searchtree

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestUpdateProofsFollowTheTree(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	randomKey := func() []byte {
		return []byte{byte(random.IntN(4) << 5), byte(random.IntN(6)), byte(random.IntN(5) * 50)}
	}
	var tree Tree
	model := make(map[string]Value)
	for i := range uint64(400) {
		key, value, root := randomKey(), Value{Status: 1, Index: i}, tree.Root()
		proof, another := tree.ProveUpdate(key), tree.ProveUpdate(randomKey())
		if _, err := tree.Set(key, value); err != nil {
			t.Fatal(err)
		}
		old, updated, err := VerifyUpdate(root, key, value, proof)
		if err != nil || old != model[string(key)] || updated != tree.Root() {
			t.Fatalf("update %d: old value %v, right root %t, %v", i, old, updated == tree.Root(), err)
		}
		if _, _, err := VerifyUpdate(root, key, value, another); err == nil && !slices.Equal(another, proof) {
			t.Fatalf("update %d took the proof for another key", i)
		}
		for at := 0; i%40 == 0 && at < len(proof); at++ {
			changed := slices.Clone(proof)
			changed[at] ^= 1
			for _, bad := range [][]byte{changed, proof[:at]} {
				if _, _, err := VerifyUpdate(root, key, value, bad); err == nil {
					t.Fatalf("update %d took a proof damaged at byte %d", i, at)
				}
			}
		}
		model[string(key)] = value
	}
}

func FuzzVerifyUpdate(f *testing.F) {
	var tree Tree
	for _, key := range []string{"aa", "ab", "ba", "zz"} {
		if _, err := tree.Set([]byte(key), Value{Status: 1}); err != nil {
			f.Fatal(err)
		}
		f.Add([]byte("ac"), tree.ProveUpdate([]byte("ac")))
	}
	f.Fuzz(func(t *testing.T, key, proof []byte) {
		if _, _, err := VerifyUpdate(tree.Root(), key, Value{}, proof); err == nil && !slices.Equal(proof, tree.ProveUpdate(key)) {
			t.Error("a key has two proofs")
		}
	})
}
