package main

import (
	"encoding/binary"
	"math/big"
	"runtime"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
)

func numberedID(i int) (id [32]byte) {
	binary.BigEndian.PutUint64(id[:], uint64(i))
	return id
}

func setOf(n int) *accumulator.Set {
	batch := accumulator.NewSet(accumulator.GenerateSecret()).Begin()
	for i := range n {
		batch.Add(i, accumulator.ElementOf(numberedID(i)))
	}
	return must(batch.Finish())
}

func compareWitness(t *table) {
	const n = 4096
	set := setOf(n)
	scalars := make([]big.Int, n)
	for i := range scalars {
		new(fr.Element).MustSetRandom().BigInt(&scalars[i])
	}
	times := timeEach(50,
		cycle(n, func(i int) { must(set.Witness(i, accumulator.ElementOf(numberedID(i)))) }),
		cycle(n, func(i int) { new(bls.G1Affine).ScalarMultiplicationBase(&scalars[i]) }))
	t.compare("Make a proof of currency, blinded", "`ScalarMultiplicationBase`", times)
}

func compareAbsence(t *table, size int) {
	set := setOf(size)
	plain := make(fr.Vector, size)
	plain.MustSetRandom()
	y := *new(fr.Element).MustSetRandom()
	v := fr.One()
	ours := func() { must(set.Absence(accumulator.ElementOf(numberedID(-1)))) }
	loop := func() {
		var difference fr.Element
		for i := range plain {
			v.Mul(&v, difference.Sub(&plain[i], &y))
		}
	}
	t.compare("Make a proof of absence at "+count(size)+", on two cores", "A plain loop", timeEach(40, ours, loop))
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	t.compare("The same on one core", "A plain loop", timeEach(40, ours, loop))
}
