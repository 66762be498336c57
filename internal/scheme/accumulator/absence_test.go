package accumulator

import (
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

func TestNoAbsenceFromDamagedMemory(t *testing.T) {
	const n = 3*bucketSlots + 17
	set, key, _ := setOf(t, n)
	b := set.Begin()
	if err := b.Remove(5, numbered(5)); err != nil {
		t.Fatal(err)
	}
	set, err := b.Finish()
	if err != nil {
		t.Fatal(err)
	}

	random := rand.New(rand.NewPCG(1, 2))
	for trial := range 200 {
		bucket := random.IntN(len(set.buckets))
		damaged := &set.buckets[bucket].elements[random.IntN(len(set.buckets[bucket].elements))]
		if trial%10 == 0 {
			damaged = &set.product
		}
		word, bit := random.IntN(fr.Limbs), uint64(1)<<random.IntN(64)
		damaged[word] ^= bit
		for _, y := range []Element{numbered(5), numbered(bucket * bucketSlots)} {
			if _, err := set.Absence(y); !errors.Is(err, ErrDamaged) {
				t.Fatalf("trial %d: %v", trial, err)
			}
		}
		damaged[word] ^= bit
	}

	absence, err := set.Absence(numbered(5))
	if err != nil || key.VerifyAbsent(Value{set.value}, numbered(5), absence) != nil {
		t.Errorf("no valid proof from sound memory: %v", err)
	}
}

func TestNoWitnessFromADamagedProduct(t *testing.T) {
	set, _, _ := setOf(t, 3)
	for bit := range 64 * fr.Limbs {
		set.product[bit/64] ^= 1 << (bit % 64)
		if _, err := set.Witness(1, numbered(1)); !errors.Is(err, ErrDamaged) {
			t.Fatalf("bit %d: %v", bit, err)
		}
		set.product[bit/64] ^= 1 << (bit % 64)
	}
}

func BenchmarkAbsenceAmongAMillion(b *testing.B) {
	set, _, _ := setOf(b, 1_000_000)
	for b.Loop() {
		if _, err := set.Absence(numbered(1_000_000)); err != nil {
			b.Fatal(err)
		}
	}
}
