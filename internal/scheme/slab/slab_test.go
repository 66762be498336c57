package slab

import "testing"

func TestIndexFindsTheLastPositionOfEachKey(t *testing.T) {
	const keys = 3 * chunkSize
	key := func(i int) [32]byte { return [32]byte{byte(i), byte(i >> 8)} }
	var s Slab[[32]byte]
	index := NewIndex(s.At)
	for i := range 2 * keys {
		index.Put(s.Append(key(i % keys)))
	}
	for i := range keys {
		if got, ok := index.Get(key(i)); !ok || got != keys+i {
			t.Fatalf("key %d is at %d, %v; want %d", i, got, ok, keys+i)
		}
	}
	if got, ok := index.Get(key(keys)); ok || got != -1 {
		t.Errorf("a missing key is at %d, %v", got, ok)
	}
}
