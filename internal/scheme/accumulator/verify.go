// Package accumulator sums up a set in one 48-byte value, against which a short witness shows that
// an element is in the set, or is not. A log accumulates its current certificates, so a witness is
// a proof of currency, of one size however large the log. It uses pairings on BLS12-381.
//
// With the trapdoor s, a set of scalars x accumulates to A = P·G1, where P = ∏(x + s). The
// public key is s·G2.
package accumulator

import (
	"errors"
	"fmt"
	"math/big"
	"sync"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// Sizes of the encodings.
const (
	PointSize   = bls.SizeOfG1AffineCompressed
	AbsenceSize = PointSize + fr.Bytes
)

// The two ways in which a witness fails.
var (
	ErrMalformed = errors.New("not a valid group element")
	ErrMismatch  = errors.New("the pairing check failed")
)

// A Point is a compressed point of G1: an accumulator value or a membership witness.
type Point = [PointSize]byte

// An Element is a member of the scalar field.
type Element struct{ x fr.Element }

// ElementOf hashes a certificate ID to the field (RFC 9380, section 5.2).
func ElementOf(id [32]byte) Element {
	x, err := fr.Hash(id[:], []byte("CTSTAPLE-V1-ELEMENT_XMD:SHA-256"), 1)
	if err != nil {
		panic(err) // only the constant lengths can cause one
	}
	return Element{x: x[0]}
}

// A Value is an accumulator value that is known to be a valid point.
type Value struct{ point bls.G1Affine }

// ParseValue checks an accumulator value.
func ParseValue(p Point) (Value, error) {
	point, err := decode(p)
	return Value{point: point}, err
}

// decode accepts only the canonical encoding of a point of the subgroup, and not the identity,
// on which a pairing check passes.
func decode(p Point) (point bls.G1Affine, err error) {
	if _, err := point.SetBytes(p[:]); err != nil {
		return point, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if point.IsInfinity() {
		return point, fmt.Errorf("%w: the identity", ErrMalformed)
	}
	return point, nil
}

type lines = [2][len(bls.LoopCounter) - 1]bls.LineEvaluationAff

// A PublicKey checks witnesses.
type PublicKey struct {
	point bls.G2Affine
	lines func() *[2]lines // for s·G2 and G2
}

func newPublicKey(point bls.G2Affine) *PublicKey {
	return &PublicKey{point: point, lines: sync.OnceValue(func() *[2]lines {
		_, _, _, g2 := bls.Generators()
		return &[2]lines{bls.PrecomputeLines(point), bls.PrecomputeLines(g2)}
	})}
}

// ParsePublicKey reads a compressed point of G2.
func ParsePublicKey(b []byte) (*PublicKey, error) {
	var point bls.G2Affine
	if len(b) != bls.SizeOfG2AffineCompressed {
		return nil, fmt.Errorf("%w: %d bytes, want %d", ErrMalformed, len(b), bls.SizeOfG2AffineCompressed)
	}
	if _, err := point.SetBytes(b); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if point.IsInfinity() {
		return nil, fmt.Errorf("%w: the identity", ErrMalformed)
	}
	return newPublicKey(point), nil
}

// Bytes returns the encoding that ParsePublicKey reads.
func (k *PublicKey) Bytes() []byte {
	b := k.point.Bytes()
	return b[:]
}

// VerifyMember checks that witness shows x to be in the set that accumulates to a.
func (k *PublicKey) VerifyMember(a Value, x Element, witness Point) error {
	w, err := decode(witness)
	if err != nil {
		return err
	}
	return k.check(w, x, a.point)
}

// VerifyAbsent checks that witness, which is w ‖ v, shows x not to be in the set.
func (k *PublicKey) VerifyAbsent(a Value, x Element, witness [AbsenceSize]byte) error {
	var v fr.Element
	if err := v.SetBytesCanonical(witness[PointSize:]); err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if v.IsZero() {
		return fmt.Errorf("%w: v is zero, which makes it a membership witness", ErrMalformed)
	}
	// For the empty set the formula gives the identity, whatever x is.
	_, _, g1, _ := bls.Generators()
	if a.point.Equal(&g1) && witness == emptyAbsence() {
		return nil
	}
	w, err := decode(Point(witness[:PointSize]))
	if err != nil {
		return err
	}
	var target bls.G1Affine
	target.ScalarMultiplicationBase(v.BigInt(new(big.Int)))
	target.Add(&target, &a.point)
	return k.check(w, x, target)
}

func emptyAbsence() [AbsenceSize]byte {
	var v fr.Element
	return encodeAbsence(bls.G1Affine{}, *v.SetInt64(-1))
}

func encodeAbsence(w bls.G1Affine, v fr.Element) [AbsenceSize]byte {
	point, scalar := w.Bytes(), v.Bytes()
	return [AbsenceSize]byte(append(point[:], scalar[:]...))
}

// check tests (x+s)·w = target as e(w, s·G2)·e(x·w − target, G2) = 1, where both points of G2
// are fixed.
func (k *PublicKey) check(w bls.G1Affine, x Element, target bls.G1Affine) error {
	var sum bls.G1Jac
	sum.FromAffine(&w)
	sum.ScalarMultiplication(&sum, x.x.BigInt(new(big.Int)))
	target.Neg(&target)
	sum.AddMixed(&target)
	return k.pairToOne(w, *new(bls.G1Affine).FromJacobian(&sum))
}

// pairToOne tests e(p, s·G2)·e(q, G2) = 1.
func (k *PublicKey) pairToOne(p, q bls.G1Affine) error {
	scratch := *k.lines() // PairingCheckFixedQ overwrites the lines it is given
	ok, err := bls.PairingCheckFixedQ([]bls.G1Affine{p, q}, scratch[:])
	if err != nil || !ok {
		return ErrMismatch
	}
	return nil
}
