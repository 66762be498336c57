package accumulator

import (
	"crypto/rand"
	"math/big"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
)

// VerifyCosignedMember checks a witness as [PublicKey.VerifyMember] does, and a cosignature with it,
// in one product of pairings. [ErrMismatch] does not say which of the two failed.
func (k *PublicKey) VerifyCosignedMember(a Value, x Element, witness Point, cosigned cosign.Equation) error {
	w, err := decode(witness)
	if err != nil {
		return err
	}
	return k.checkBoth(w, x, a.point, cosigned, randomMultiplier())
}

// checkBoth tests the witness's equation times the r-th power of the cosignature's:
//
//	e(w, s·G2) · e(x·w − a − r·σ, G2) · e(r·H, key) = 1
//
// The peer must not be able to guess r. Anyone can derive s·G1 from a log's first entry, and so the
// error of a false witness, and could hide that error in σ.
func (k *PublicKey) checkBoth(w bls.G1Affine, x Element, a bls.G1Affine, cosigned cosign.Equation, r *big.Int) error {
	subtracted := multiple(cosigned.Signature, r)
	subtracted.AddMixed(&a)
	sum := multiple(w, x.x.BigInt(new(big.Int)))
	sum.SubAssign(&subtracted)
	digest := multiple(cosigned.Digest, r)

	points := [3]bls.G1Affine{w}
	points[1].FromJacobian(&sum)
	points[2].FromJacobian(&digest)

	own := k.lines()
	scratch := []lines{own[0], own[1], *cosigned.Key} // PairingCheckFixedQ overwrites the lines it is given
	ok, err := bls.PairingCheckFixedQ(points[:], scratch)
	if err != nil || !ok {
		return ErrMismatch
	}
	return nil
}

func multiple(p bls.G1Affine, n *big.Int) bls.G1Jac {
	var product bls.G1Jac
	product.FromAffine(&p)
	product.ScalarMultiplication(&product, n)
	return product
}

// lambda is z² − 1 for the curve's parameter z, in big-endian bytes. Multiplying a point by it is almost free.
const lambda = "\xac\x45\xa4\x01\x00\x01\xa4\x02\x00\x00\x00\x00\xff\xff\xff\xff"

// randomMultiplier returns one of 2¹²⁸ non-zero scalars, each as likely as the next.
//
// They are low + high·lambda, for random numbers of 64 bits. gnark-crypto splits a scalar in just this
// way, so it doubles a point 64 times and not 128. No two are equal, since low is below lambda.
func randomMultiplier() *big.Int {
	var b [16]byte
	rand.Read(b[:])
	low, high := new(big.Int).SetBytes(b[:8]), new(big.Int).SetBytes(b[8:])

	r := new(big.Int).SetBytes([]byte(lambda))
	r.Mul(r, high)
	r.Add(r, low)
	return r.Add(r, big.NewInt(1))
}
