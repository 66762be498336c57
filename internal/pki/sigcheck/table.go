package sigcheck

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"math/big"

	"filippo.io/nistec"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

const scalarSize = 32

// A keyTable holds d·256^i·Q at [i][d-1], for a P-256 public key Q. Nothing here is secret, so
// nothing needs to take constant time.
type keyTable [scalarSize][255]nistec.P256Point

func newKeyTable(key *ecdsa.PublicKey) (*keyTable, error) {
	encoded, err := key.Bytes()
	if err != nil {
		return nil, err
	}
	base, err := nistec.NewP256Point().SetBytes(encoded)
	if err != nil {
		return nil, err
	}

	table := new(keyTable)
	for i := range table {
		row := &table[i]
		row[0].Set(base)
		for d := 1; d < len(row); d++ {
			row[d].Add(&row[d-1], base)
		}
		base.Add(&row[len(row)-1], base)
	}
	return table, nil
}

// verify takes the steps of FIPS 186-5, section 6.4.2.
func (t *keyTable) verify(digest [32]byte, signature []byte) bool {
	order := elliptic.P256().Params().N
	inRange := func(k *big.Int) bool { return k.Sign() > 0 && k.Cmp(order) < 0 }
	r, s, ok := parseSignature(signature)
	if !ok || !inRange(r) || !inRange(s) {
		return false
	}

	inverse := new(big.Int).ModInverse(s, order)
	overS := func(k *big.Int) []byte {
		product := new(big.Int).Mul(k, inverse)
		return product.Mod(product, order).FillBytes(make([]byte, scalarSize))
	}
	point, err := nistec.NewP256Point().ScalarBaseMult(overS(new(big.Int).SetBytes(digest[:])))
	if err != nil {
		return false
	}
	t.addMultiple(point, overS(r))

	encoded, err := point.BytesX() // which refuses the identity
	if err != nil {
		return false
	}
	x := new(big.Int).SetBytes(encoded)
	return x.Mod(x, order).Cmp(r) == 0
}

// addMultiple adds k·Q to sum. k is big-endian.
func (t *keyTable) addMultiple(sum *nistec.P256Point, k []byte) {
	for i := range t {
		if digit := k[scalarSize-1-i]; digit > 0 {
			sum.Add(sum, &t[i][digit-1])
		}
	}
}

func parseSignature(der cryptobyte.String) (r, s *big.Int, ok bool) {
	r, s = new(big.Int), new(big.Int)
	var pair cryptobyte.String
	ok = der.ReadASN1(&pair, asn1.SEQUENCE) && der.Empty() && pair.ReadASN1Integer(r) && pair.ReadASN1Integer(s) && pair.Empty()
	return r, s, ok
}
