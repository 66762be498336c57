package accumulator

import (
	"crypto/rand"
	"errors"
	"math/big"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// A Secret is the trapdoor s.
//
// gnark-crypto is not constant-time and submitters choose x, so no inversion or point
// multiplication here sees a secret scalar that has not been blinded afresh.
type Secret struct{ s fr.Element }

// GenerateSecret returns a new random trapdoor.
func GenerateSecret() *Secret { return &Secret{s: random()} }

// ParseSecret reads a 32-byte big-endian scalar.
func ParseSecret(b []byte) (*Secret, error) {
	var s fr.Element
	if err := s.SetBytesCanonical(b); err != nil || s.IsZero() {
		return nil, errors.New("not a non-zero scalar of BLS12-381")
	}
	return &Secret{s: s}, nil
}

// Bytes returns the encoding that ParseSecret reads.
func (k *Secret) Bytes() []byte { return k.s.Marshal() }

// Public returns s·G2.
func (k *Secret) Public() *PublicKey {
	a, b := split(k.s)
	var p, q bls.G2Affine
	p.ScalarMultiplicationBase(a.BigInt(new(big.Int)))
	q.ScalarMultiplicationBase(b.BigInt(new(big.Int)))
	return newPublicKey(*p.Add(&p, &q))
}

// random returns a uniform non-zero scalar.
func random() fr.Element {
	for {
		var b [fr.Bytes]byte
		rand.Read(b[:])
		b[0] &= 0x7f
		if r, err := fr.BigEndian.Element(&b); err == nil && !r.IsZero() {
			return r
		}
	}
}

// split returns two scalars, each uniform on its own, that add up to k.
func split(k fr.Element) (a, b fr.Element) {
	a = random()
	b.Sub(&k, &a)
	return a, b
}

// times returns p·(x+s) without forming x+s, whose reduction would compare s with a known value.
func (k *Secret) times(p fr.Element, x Element) fr.Element {
	var px, ps fr.Element
	px.Mul(&p, &x.x)
	ps.Mul(&p, &k.s)
	return *px.Add(&px, &ps)
}

// over returns p/(x+s), as p·r/(r·(x+s)) for a random r, so that the inversion is blinded.
func (k *Secret) over(p fr.Element, x Element) fr.Element {
	r := random()
	q := k.times(r, x)
	q.Inverse(&q)
	p.Mul(&p, &r)
	return *q.Mul(&q, &p)
}

// point returns p·G1.
func (k *Secret) point(p fr.Element) bls.G1Affine {
	return generatorTable().multiple(split(p))
}
