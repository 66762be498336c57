// Package cosign makes and checks cosigners' signatures. Any number of them over one message add up
// to 48 bytes, so a staple does not grow with its committee.
//
// They are BLS signatures on BLS12-381, in G1, with proofs of possession, as in
// draft-irtf-cfrg-bls-signature. With the secret k, the public key is k·G2 and the signature of m is
// k·H(m).
package cosign

import (
	"errors"
	"fmt"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
)

// Sizes of the encodings.
const (
	SignatureSize = bls.SizeOfG1AffineCompressed
	PublicKeySize = bls.SizeOfG2AffineCompressed
)

// The draft's domain separation tags for this ciphersuite.
const (
	signatureTag  = "BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_"
	possessionTag = "BLS_POP_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_"
)

// The two ways in which a key or a signature fails.
var (
	ErrMalformed = errors.New("not a valid group element")
	ErrMismatch  = errors.New("the signature does not verify")
)

// A Digest is a message hashed to G1. Hashing costs about as much as signing, so whoever checks
// several members' signatures of one message does it once.
type Digest struct{ point bls.G1Affine }

// Hash hashes a message for signing or checking.
func Hash(message []byte) Digest { return hash(message, signatureTag) }

func hash(message []byte, tag string) Digest {
	point, err := bls.HashToG1(message, []byte(tag))
	if err != nil {
		panic(err) // only the length of a constant tag can cause one
	}
	return Digest{point: point}
}

// A Signature is one member's signature, or the sum of several. It is known to be a point of G1,
// but not to verify. The zero Signature verifies for no key.
type Signature struct{ point bls.G1Affine }

// ParseSignature accepts only the canonical encoding of a point of G1, and not the identity.
func ParseSignature(b []byte) (Signature, error) {
	var s Signature
	if len(b) != SignatureSize {
		return Signature{}, fmt.Errorf("%w: %d bytes, want %d", ErrMalformed, len(b), SignatureSize)
	}
	if _, err := s.point.SetBytes(b); err != nil {
		return Signature{}, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if s.point.IsInfinity() {
		return Signature{}, fmt.Errorf("%w: the identity", ErrMalformed)
	}
	return s, nil
}

// Bytes returns the encoding that ParseSignature reads.
func (s Signature) Bytes() [SignatureSize]byte { return s.point.Bytes() }

// Sum adds up signatures of one message. The result verifies under [SumKeys] of their keys.
func Sum(signatures ...Signature) Signature {
	var sum bls.G1Jac
	for i := range signatures {
		sum.AddMixed(&signatures[i].point)
	}

	var s Signature
	s.point.FromJacobian(&sum)
	return s
}
