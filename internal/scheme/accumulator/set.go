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

// lanes is the length of vector operations: short enough that the next elements arrive from memory
// while these are multiplied.
const lanes = 32

// A Set is one immutable version of the accumulated set, as the log holds it. The caller
// gives each element a slot, a number of its own, by which the Set finds it again.
type Set struct {
	secret   *Secret
	product  fr.Element // P, as secret as s
	spare    fr.Element // a copy of P, made before P was checked against A
	value    bls.G1Affine
	buckets  []bucket // by number; none is empty
	checksum checksum // of the elements as they were given
}

// NewSet returns the empty set.
func NewSet(secret *Secret) *Set {
	_, _, g1, _ := bls.Generators()
	return &Set{secret: secret, product: fr.One(), spare: fr.One(), value: g1}
}

// Value returns the accumulator value, A.
func (s *Set) Value() Point { return s.value.Bytes() }

func (s *Set) find(slot int, x Element) int {
	i, found := s.bucketAt(BucketOf(slot))
	if !found {
		return -1
	}
	return slices.Index(s.buckets[i].elements, x.x)
}

// Has reports whether x is a member, in that slot.
func (s *Set) Has(slot int, x Element) bool { return s.find(slot, x) >= 0 }

// Witness returns the membership witness P/(x+s)·G1. The formula would vouch for any x, so
// membership is checked here, next to it, whatever the caller believes.
//
// A witness from a P with a flipped bit differs from the right one by a known multiple of G1/(x+s),
// with which its holder could forge membership after x is removed. The error is then ErrDamaged.
func (s *Set) Witness(slot int, x Element) (Point, error) {
	if !s.Has(slot, x) {
		return Point{}, ErrNotMember
	}
	product := s.product
	w := s.secret.point(s.secret.over(product, x))
	if product != s.spare {
		return Point{}, ErrDamaged
	}
	return w.Bytes(), nil
}

// Absence returns the non-membership witness w ‖ v, with v = −∏(x − y) and w = (P+v)/(y+s)·G1. It
// takes time linear in the size of the set.
//
// Any other v would verify too, and would let its holder forge membership, as would a wrong P. So
// the elements are checked as they are read, and P against A. The error is then ErrDamaged.
func (s *Set) Absence(y Element) ([AbsenceSize]byte, error) {
	// Use two cores and no more, so that a flood of these requests does not starve those for staples.
	half := len(s.buckets) / 2
	other := make(chan differences, 1)
	go func() { other <- differencesFrom(s.buckets[half:], y) }()
	first := differencesFrom(s.buckets[:half], y)
	product := s.product
	value := s.secret.point(product)
	second := <-other
	if first.read.plus(fr.Element(second.read)) != s.checksum || !value.Equal(&s.value) {
		return [AbsenceSize]byte{}, ErrDamaged
	}

	var v fr.Element
	v.Mul(&first.product, &second.product)
	v.Neg(&v)
	if v.IsZero() {
		return [AbsenceSize]byte{}, ErrMember
	}
	// Dividing first keeps P from being added to a value that the asker knows.
	p, q := s.secret.over(product, y), s.secret.over(v, y)
	return encodeAbsence(s.secret.point(*p.Add(&p, &q)), v), nil
}

// differences is the outcome of one pass over some elements.
type differences struct {
	product fr.Element // ∏(x − y)
	read    checksum   // of the elements that went into it
}

func differencesFrom(buckets []bucket, y Element) (out differences) {
	ys, terms, products := make(fr.Vector, lanes), make(fr.Vector, lanes), make(fr.Vector, lanes)
	for i := range lanes {
		ys[i] = y.x
		products[i] = fr.One()
	}
	for _, bucket := range buckets {
		for run := range slices.Chunk(bucket.elements, lanes) {
			d, p := terms[:len(run)], products[:len(run)]
			d.Sub(run, ys[:len(run)])
			p.Mul(p, d)
			out.read = out.read.plus(run...)
		}
	}
	out.product = fr.One()
	for i := range products {
		out.product.Mul(&out.product, &products[i])
	}
	return out
}
