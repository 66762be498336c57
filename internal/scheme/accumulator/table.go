package accumulator

import (
	"sync"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// Scalars are cut into signed digits of windowBits bits, with room for the last carry.
const (
	windowBits = 12
	windows    = fr.Bits/windowBits + 1
	maxDigit   = 1 << (windowBits - 1)
)

// A baseTable holds d·2^(w·windowBits)·G1 at [w][d-1], so that a multiple of G1 costs one
// addition a window and no doubling.
type baseTable [windows][maxDigit]bls.G1Affine

//nolint:gochecknoglobals // a constant of the curve, of 4 MiB, which is worked out when it is first needed
var generatorTable = sync.OnceValue(newBaseTable)

func newBaseTable() *baseTable {
	table := new(baseTable)
	base, _, _, _ := bls.Generators()
	row := make([]bls.G1Jac, maxDigit)
	for w := range table {
		row[0] = base
		for d := 1; d < maxDigit; d++ {
			row[d].Set(&row[d-1]).AddAssign(&base)
		}
		copy(table[w][:], bls.BatchJacobianToAffineG1(row))
		base.Double(&row[maxDigit-1])
	}
	return table
}

// multiple returns (a+b)·G1. Its memory accesses reveal a and b, so they must be blinded.
func (t *baseTable) multiple(a, b fr.Element) (point bls.G1Affine) {
	terms := make([]bls.G1Affine, 0, 2*windows)
	terms = t.appendTerms(terms, a)
	terms = t.appendTerms(terms, b)

	if sum, ok := quickSum(terms); ok {
		return sum
	}
	var sum bls.G1Jac
	for i := range terms {
		sum.AddMixed(&terms[i])
	}
	return *point.FromJacobian(&sum)
}

// appendTerms appends points whose sum is k·G1, none of them the identity.
func (t *baseTable) appendTerms(terms []bls.G1Affine, k fr.Element) []bls.G1Affine {
	limbs := k.Bits()
	carry := 0
	for w := range t {
		limb := w * windowBits / 64
		shift := w * windowBits % 64
		window := limbs[limb] >> shift
		if shift+windowBits > 64 && limb+1 < len(limbs) {
			window |= limbs[limb+1] << (64 - shift)
		}
		digit := int(window&(2*maxDigit-1)) + carry
		carry = 0
		if digit > maxDigit {
			digit -= 2 * maxDigit
			carry = 1
		}
		if digit > 0 {
			terms = append(terms, t[w][digit-1])
		} else if digit < 0 {
			terms = append(terms, *new(bls.G1Affine).Neg(&t[w][-digit-1]))
		}
	}
	return terms
}

// quickSum adds points in XYZZ coordinates, where x = X/ZZ and y = Y/ZZZ, by the formula madd-2008-s
// of the Explicit-Formulas Database. gnark-crypto uses it too, but does not export it. The formula
// fails for a term that is equal or opposite to the sum so far, and ZZ is then zero from there on.
func quickSum(terms []bls.G1Affine) (sum bls.G1Affine, ok bool) {
	if len(terms) == 0 {
		return sum, false
	}
	x, y, zz, zzz := terms[0].X, terms[0].Y, fp.One(), fp.One()
	var p, r, pp, ppp, q fp.Element
	for i := 1; i < len(terms); i++ {
		p.Mul(&terms[i].X, &zz).Sub(&p, &x)
		r.Mul(&terms[i].Y, &zzz).Sub(&r, &y)
		pp.Square(&p)
		ppp.Mul(&p, &pp)
		q.Mul(&x, &pp)

		x.Square(&r).Sub(&x, &ppp).Sub(&x, &q).Sub(&x, &q)
		q.Sub(&q, &x).Mul(&q, &r)
		y.Mul(&y, &ppp).Sub(&q, &y)
		zz.Mul(&zz, &pp)
		zzz.Mul(&zzz, &ppp)
	}

	var inverse fp.Element
	inverse.Mul(&zz, &zzz).Inverse(&inverse)
	sum.X.Mul(&x, &zzz).Mul(&sum.X, &inverse)
	sum.Y.Mul(&y, &zz).Mul(&sum.Y, &inverse)
	return sum, !zz.IsZero()
}
