package accumulator

import "github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

// A checksum guards elements against faulty memory: it is the sum of each of their four words. No
// hash covers the elements, and a wrong one makes a proof of absence from which currency can be forged.
type checksum [fr.Limbs]uint64

func (c checksum) plus(elements ...fr.Element) checksum {
	c0, c1, c2, c3 := c[0], c[1], c[2], c[3] // so that they stay in registers
	for i := range elements {
		x := &elements[i]
		c0 += x[0]
		c1 += x[1]
		c2 += x[2]
		c3 += x[3]
	}
	return checksum{c0, c1, c2, c3}
}

func (c checksum) minus(x fr.Element) checksum {
	return checksum{c[0] - x[0], c[1] - x[1], c[2] - x[2], c[3] - x[3]}
}
