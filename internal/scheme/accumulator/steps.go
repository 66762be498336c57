package accumulator

import (
	"bytes"
	"crypto/rand"
	"fmt"

	"github.com/consensys/gnark-crypto/ecc"
	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// minBatch is the number of steps from which a batch is quicker than checking each.
const minBatch = 4

// Empty returns the value of the empty set.
func Empty() Point { return NewSet(nil).Value() }

// A Step adds an element to the set or removes it, and states the value that results.
type Step struct {
	Element Element
	Remove  bool
	After   Point
}

// VerifySteps checks a run of steps from the value before. On an error, the first n are right and
// the next is wrong. It passes a wrong run with a probability of about 2⁻⁶⁴, which is that of the
// batched subgroup check, and draws its randomness afresh each time.
func (k *PublicKey) VerifySteps(before Point, steps []Step) (n int, err error) {
	if len(steps) >= minBatch && k.batchHolds(before, steps) {
		return len(steps), nil
	}
	return k.verifyEach(before, steps)
}

// verifyEach checks the steps one by one. The value without x is the membership witness for x in
// the value with it, so each step is one pairing check.
func (k *PublicKey) verifyEach(before Point, steps []Step) (int, error) {
	if len(steps) == 0 {
		return 0, nil
	}
	previous, err := decode(before)
	if err != nil {
		return 0, err
	}
	for i, step := range steps {
		next, err := decode(step.After)
		if err != nil {
			return i, err
		}
		without, with := previous, next
		if step.Remove {
			without, with = next, previous
		}
		if err := k.check(without, step.Element, with); err != nil {
			return i, err
		}
		previous = next
	}
	return len(steps), nil
}

// batchHolds tests Σ rᵢ·((xᵢ+s)·withoutᵢ − withᵢ) = 0 for random 128-bit rᵢ.
func (k *PublicKey) batchHolds(before Point, steps []Step) bool {
	points := make([]bls.G1Affine, len(steps)+1)
	if err := decodeOnCurve(&points[0], before); err != nil {
		return false
	}
	for i := range steps {
		if err := decodeOnCurve(&points[i+1], steps[i].After); err != nil {
			return false
		}
	}
	// The pairing does not see a component outside the subgroup, so it needs a check of its own.
	if !bls.IsInSubGroupBatchG1(points) {
		return false
	}

	timesS, plain := make([]fr.Element, len(points)), make([]fr.Element, len(points))
	for i, step := range steps {
		var seed [16]byte
		var r, rx fr.Element
		rand.Read(seed[:])
		r.SetBytes(seed[:])
		without, with := i, i+1
		if step.Remove {
			without, with = with, without
		}
		timesS[without].Add(&timesS[without], &r)
		rx.Mul(&r, &step.Element.x)
		plain[without].Add(&plain[without], &rx)
		plain[with].Sub(&plain[with], &r)
	}
	var p, q bls.G1Affine
	if _, err := p.MultiExp(points, timesS, ecc.MultiExpConfig{}); err != nil {
		return false
	}
	if _, err := q.MultiExp(points, plain, ecc.MultiExpConfig{}); err != nil {
		return false
	}
	return k.pairToOne(p, q) == nil
}

// decodeOnCurve is decode without the subgroup check.
func decodeOnCurve(point *bls.G1Affine, p Point) error {
	if err := bls.NewDecoder(bytes.NewReader(p[:]), bls.NoSubgroupChecks()).Decode(point); err != nil {
		return err
	}
	if point.IsInfinity() {
		return fmt.Errorf("%w: the identity", ErrMalformed)
	}
	return nil
}
