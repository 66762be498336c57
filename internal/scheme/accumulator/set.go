package accumulator

import (
	"errors"
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// Errors of a Set.
var (
	ErrNotMember = errors.New("not in the accumulator")
	ErrMember    = errors.New("in the accumulator")
	ErrDamaged   = errors.New("the accumulator does not match its own history")
)

const (
	// bucketSlots is how many slots share a bucket, the unit of copying.
	bucketSlots = 256

	// lanes is the length of vector operations: short enough that the next elements arrive from
	// memory while these are multiplied.
	lanes = 32
)

// A Set is one immutable version of the accumulated set, as the log holds it. The caller
// gives each element a slot, a small number of its own, by which the Set finds it again.
type Set struct {
	secret  *Secret
	product fr.Element // P, as secret as s
	value   bls.G1Affine
	buckets []fr.Vector
}

// NewSet returns the empty set.
func NewSet(secret *Secret) *Set {
	_, _, g1, _ := bls.Generators()
	return &Set{secret: secret, product: fr.One(), value: g1}
}

// Value returns the accumulator value, A.
func (s *Set) Value() Point { return s.value.Bytes() }

func (s *Set) find(slot int, x Element) int {
	if slot/bucketSlots >= len(s.buckets) {
		return -1
	}
	return slices.Index(s.buckets[slot/bucketSlots], x.x)
}

// Witness returns the membership witness P/(x+s)·G1. The formula would vouch for any x, so
// membership is checked here, next to it, whatever the caller believes.
func (s *Set) Witness(slot int, x Element) (Point, error) {
	if s.find(slot, x) < 0 {
		return Point{}, ErrNotMember
	}
	w := s.secret.point(s.secret.over(s.product, x))
	return w.Bytes(), nil
}

// Absence returns the non-membership witness w ‖ v, with v = −∏(x − y) and w = (P+v)/(y+s)·G1. It
// takes time linear in the size of the set.
//
// Any other v would verify too, and would let its holder forge membership.
func (s *Set) Absence(y Element) ([AbsenceSize]byte, error) {
	// Use two cores and no more, so that a flood of these requests does not starve those for staples.
	half := len(s.buckets) / 2
	other := make(chan fr.Element, 1)
	go func() { other <- productOfDifferences(s.buckets[half:], y) }()
	v := productOfDifferences(s.buckets[:half], y)
	otherHalf := <-other
	v.Mul(&v, &otherHalf)
	v.Neg(&v)
	if v.IsZero() {
		return [AbsenceSize]byte{}, ErrMember
	}
	// Dividing first keeps P from being added to a value that the asker knows.
	p, q := s.secret.over(s.product, y), s.secret.over(v, y)
	return encodeAbsence(s.secret.point(*p.Add(&p, &q)), v), nil
}

// productOfDifferences returns ∏(x − y).
func productOfDifferences(buckets []fr.Vector, y Element) fr.Element {
	ys, differences, products := make(fr.Vector, lanes), make(fr.Vector, lanes), make(fr.Vector, lanes)
	for i := range lanes {
		ys[i] = y.x
		products[i] = fr.One()
	}
	for _, bucket := range buckets {
		for run := range slices.Chunk(bucket, lanes) {
			d, p := differences[:len(run)], products[:len(run)]
			d.Sub(run, ys[:len(run)])
			p.Mul(p, d)
		}
	}
	product := fr.One()
	for i := range products {
		product.Mul(&product, &products[i])
	}
	return product
}
