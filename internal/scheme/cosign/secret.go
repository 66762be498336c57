package cosign

import (
	"errors"
	"math/big"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// A Secret is a cosigner's private key. It is safe for concurrent use.
//
// gnark-crypto is not constant-time and anyone may ask for signatures, so no point multiplication
// here sees the key itself, only two fresh random shares of it.
type Secret struct{ k fr.Element }

// GenerateSecret returns a new random key.
func GenerateSecret() *Secret { return &Secret{k: randomScalar()} }

// ParseSecret reads a 32-byte big-endian scalar.
func ParseSecret(b []byte) (*Secret, error) {
	var s Secret
	if err := s.k.SetBytesCanonical(b); err != nil || s.k.IsZero() {
		return nil, errors.New("not a non-zero scalar of BLS12-381")
	}
	return &s, nil
}

// Bytes returns the encoding that ParseSecret reads.
func (s *Secret) Bytes() []byte { return s.k.Marshal() }

// Public returns the public key.
func (s *Secret) Public() *PublicKey {
	a, b := s.shares()
	var p, q bls.G2Affine
	p.ScalarMultiplicationBase(a)
	q.ScalarMultiplicationBase(b)
	p.Add(&p, &q)
	return newPublicKey(p)
}

// Sign returns the signature of a message. Blinding does not change it: a key has one signature for
// each message.
func (s *Secret) Sign(d Digest) Signature {
	a, b := s.shares()
	var base, p, q bls.G1Jac
	base.FromAffine(&d.point)
	p.ScalarMultiplication(&base, a)
	q.ScalarMultiplication(&base, b)
	p.AddAssign(&q)

	var signature Signature
	signature.point.FromJacobian(&p)
	return signature
}

// ProvePossession returns the proof that [PublicKey.VerifyPossession] checks.
func (s *Secret) ProvePossession() []byte {
	proof := s.Sign(hash(s.Public().Bytes(), possessionTag)).Bytes()
	return proof[:]
}

// shares returns two scalars, each uniform on its own, that add up to the key.
func (s *Secret) shares() (a, b *big.Int) {
	first := randomScalar()
	var second fr.Element
	second.Sub(&s.k, &first)
	return first.BigInt(new(big.Int)), second.BigInt(new(big.Int))
}

// randomScalar returns a uniform non-zero scalar.
func randomScalar() fr.Element {
	var r fr.Element
	for r.IsZero() {
		r.MustSetRandom()
	}
	return r
}
