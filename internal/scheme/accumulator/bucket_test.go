package accumulator

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestOnlyTheSavedElementsLoad(t *testing.T) {
	set, key, value := setOf(t, 2*bucketSlots+3)
	saved := [][]byte{set.SaveBucket(0), set.SaveBucket(1), set.SaveBucket(2)}

	loaded, err := LoadSet(set.secret, slices.All(saved), set.Value())
	if err != nil {
		t.Fatal(err)
	}
	witness, err := loaded.Witness(bucketSlots, numbered(bucketSlots))
	if err != nil || key.VerifyMember(value, numbered(bucketSlots), witness) != nil {
		t.Errorf("no valid witness: %v", err)
	}
	absence, err := loaded.Absence(numbered(9999))
	if err != nil || key.VerifyAbsent(value, numbered(9999), absence) != nil {
		t.Errorf("no valid proof of absence: %v", err)
	}

	random := rand.New(rand.NewPCG(1, 2))
	for trial := range 50 {
		bucket := saved[random.IntN(len(saved))]
		at, bit := random.IntN(len(bucket)), byte(1)<<random.IntN(8)
		bucket[at] ^= bit
		if _, err := LoadSet(set.secret, slices.All(saved), set.Value()); !errors.Is(err, ErrDamaged) {
			t.Fatalf("trial %d: %v", trial, err)
		}
		bucket[at] ^= bit
	}
	if _, err := LoadSet(set.secret, slices.All(saved[:2]), set.Value()); !errors.Is(err, ErrDamaged) {
		t.Errorf("with a bucket missing: %v", err)
	}
	if _, err := LoadSet(GenerateSecret(), slices.All(saved), set.Value()); !errors.Is(err, ErrDamaged) {
		t.Errorf("with another log's secret: %v", err)
	}
}

func TestRemovedElementsTakeNoMemory(t *testing.T) {
	const n, far = 3 * bucketSlots, 1 << 30
	set, _, _ := setOf(t, n)
	b := set.Begin()
	for i := 1; i < n; i++ {
		if err := b.Remove(i, numbered(i)); err != nil {
			t.Fatal(err)
		}
	}
	b.Add(far, numbered(n))
	set, err := b.Finish()
	if err != nil {
		t.Fatal(err)
	}

	if len(set.buckets) != 2 || cap(set.buckets[0].elements) != 1 {
		t.Errorf("%d buckets, the first with room for %d", len(set.buckets), cap(set.buckets[0].elements))
	}
	if _, err := set.Witness(far, numbered(n)); err != nil {
		t.Error(err)
	}
}
