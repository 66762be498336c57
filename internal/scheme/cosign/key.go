package cosign

import (
	"fmt"
	"sync"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
)

// Lines is the part of a pairing that depends only on its point of G2.
type Lines = [2][len(bls.LoopCounter) - 1]bls.LineEvaluationAff

//nolint:gochecknoglobals // a constant of the curve, which is worked out when it is first needed
var generatorLines = sync.OnceValue(func() *Lines {
	_, _, _, g2 := bls.Generators()
	lines := bls.PrecomputeLines(g2)
	return &lines
})

// A PublicKey is one member's key, or the sum of several. It is never the identity. Its first check
// computes 24 KB of [Lines], which later checks reuse.
type PublicKey struct {
	point bls.G2Affine
	lines func() *Lines
}

func newPublicKey(point bls.G2Affine) *PublicKey {
	return &PublicKey{point: point, lines: sync.OnceValue(func() *Lines {
		lines := bls.PrecomputeLines(point)
		return &lines
	})}
}

// ParsePublicKey accepts only the canonical encoding of a point of G2, and not the identity.
func ParsePublicKey(b []byte) (*PublicKey, error) {
	var point bls.G2Affine
	if len(b) != PublicKeySize {
		return nil, fmt.Errorf("%w: %d bytes, want %d", ErrMalformed, len(b), PublicKeySize)
	}
	if _, err := point.SetBytes(b); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if point.IsInfinity() {
		return nil, fmt.Errorf("%w: the identity", ErrMalformed)
	}
	return newPublicKey(point), nil
}

// SumKeys adds up keys. Each must have passed [PublicKey.VerifyPossession]: otherwise one of them
// may have been chosen to cancel the others.
func SumKeys(keys ...*PublicKey) (*PublicKey, error) {
	var sum bls.G2Jac
	for _, key := range keys {
		sum.AddMixed(&key.point)
	}

	var point bls.G2Affine
	point.FromJacobian(&sum)
	if point.IsInfinity() {
		return nil, fmt.Errorf("%w: the keys add up to the identity", ErrMalformed)
	}
	return newPublicKey(point), nil
}

// Bytes returns the encoding that ParsePublicKey reads.
func (k *PublicKey) Bytes() []byte {
	b := k.point.Bytes()
	return b[:]
}

// Verify checks that s is k's signature of the message.
func (k *PublicKey) Verify(d Digest, s Signature) error {
	if s.point.IsInfinity() {
		return ErrMismatch
	}
	var negated bls.G1Affine
	negated.Neg(&s.point)

	scratch := []Lines{*k.lines(), *generatorLines()} // PairingCheckFixedQ overwrites the lines it is given
	ok, err := bls.PairingCheckFixedQ([]bls.G1Affine{d.point, negated}, scratch)
	if err != nil || !ok {
		return ErrMismatch
	}
	return nil
}

// VerifyPossession checks that whoever made proof knows the secret of k.
func (k *PublicKey) VerifyPossession(proof []byte) error {
	s, err := ParseSignature(proof)
	if err != nil {
		return err
	}
	return k.Verify(hash(k.Bytes(), possessionTag), s)
}

// An Equation is the check of a signature, e(Digest, key) = e(Signature, G2), not yet made. It lets
// another pairing check take this one in, and share the cost. Neither point is the identity.
type Equation struct {
	Digest, Signature bls.G1Affine
	Key               *Lines // shared: copy it before pairing
}

// Equation returns what [PublicKey.Verify] would test.
func (k *PublicKey) Equation(d Digest, s Signature) (Equation, error) {
	if d.point.IsInfinity() || s.point.IsInfinity() {
		return Equation{}, fmt.Errorf("%w: the identity", ErrMalformed)
	}
	return Equation{Digest: d.point, Signature: s.point, Key: k.lines()}, nil
}
