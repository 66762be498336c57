package accumulator

import (
	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// Scalars are cut into signed digits of windowBits bits, with room for the last carry.
const (
	windowBits = 10
	windows    = fr.Bits/windowBits + 1
	maxDigit   = 1 << (windowBits - 1)
)

// A baseTable holds d·2^(w·windowBits)·G1 at [w][d-1], so that a multiple of G1 costs one
// addition a window and no doubling.
type baseTable [windows][maxDigit]bls.G1Affine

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

// addMultiple adds k·G1 to sum. Its memory accesses reveal k, so k must be blinded.
func (t *baseTable) addMultiple(sum *bls.G1Jac, k fr.Element) {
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
			sum.AddMixed(&t[w][digit-1])
		} else if digit < 0 {
			var negative bls.G1Affine
			sum.AddMixed(negative.Neg(&t[w][-digit-1]))
		}
	}
}
