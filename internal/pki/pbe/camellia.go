package pbe

import (
	"crypto/cipher"
	"encoding/binary"
	"math/bits"
	"slices"
)

// camellia is the block cipher of RFC 3713. It holds the subkeys in pairs, in the order of their use.
type camellia struct{ encrypting, decrypting []word }

// newCamellia takes a key of 16, 24 or 32 bytes, and follows section 2.2.
func newCamellia(key []byte) (cipher.Block, error) {
	kl := wordOf(key)
	var kr word
	switch len(key) {
	case 24:
		kr.hi = binary.BigEndian.Uint64(key[16:])
		kr.lo = ^kr.hi
	case 32:
		kr = wordOf(key[16:])
	}
	ka := camelliaRounds(kl.xor(kr), 0xa09e667f3bcc908b, 0xb67ae8584caa73b2)
	ka = camelliaRounds(ka.xor(kl), 0xc6ef372fe94f82be, 0x54ff53a5f1d36f1c)
	kb := camelliaRounds(ka.xor(kr), 0x10e527fade682d1d, 0xb05688c2b3e6c1fd)

	pairs := []word{
		kl,
		kb, kr.rotate(15), ka.rotate(15), kr.rotate(30),
		kb.rotate(30), kl.rotate(45), ka.rotate(45), kl.rotate(60),
		kr.rotate(60), kb.rotate(60), kl.rotate(77), ka.rotate(77),
		kr.rotate(94), ka.rotate(94), kl.rotate(111), kb.rotate(111),
	}
	if len(key) == 16 {
		pairs = []word{
			kl,
			ka, kl.rotate(15), ka.rotate(15), ka.rotate(30),
			kl.rotate(45), {ka.rotate(45).hi, kl.rotate(60).lo}, ka.rotate(60), kl.rotate(77),
			kl.rotate(94), ka.rotate(94), kl.rotate(111), ka.rotate(111),
		}
	}

	c := camellia{encrypting: pairs, decrypting: slices.Clone(pairs)}
	slices.Reverse(c.decrypting)
	for i := 1; i < len(pairs)-1; i++ { // the whitening keys at the ends keep their halves' order
		c.decrypting[i] = c.decrypting[i].rotate(64)
	}
	return c, nil
}

func (camellia) BlockSize() int { return wordSize }

func (c camellia) Encrypt(dst, src []byte) { camelliaCrypt(c.encrypting, wordOf(src)).put(dst) }

func (c camellia) Decrypt(dst, src []byte) { camelliaCrypt(c.decrypting, wordOf(src)).put(dst) }

// camelliaCrypt follows section 2.3.
func camelliaCrypt(keys []word, d word) word {
	last := len(keys) - 1
	d = d.xor(keys[0])
	for i := 1; i < last; i++ {
		if i%4 == 0 {
			d = word{camelliaFL(d.hi, keys[i].hi), camelliaFLInverse(d.lo, keys[i].lo)}
		} else {
			d = camelliaRounds(d, keys[i].hi, keys[i].lo)
		}
	}
	return d.rotate(64).xor(keys[last])
}

// camelliaRounds is two Feistel rounds.
func camelliaRounds(d word, first, second uint64) word {
	d.lo ^= camelliaF(d.hi ^ first)
	d.hi ^= camelliaF(d.lo ^ second)
	return d
}

// camelliaF follows section 2.4.1, for an input that is already mixed with its subkey.
func camelliaF(x uint64) uint64 {
	in := binary.BigEndian.AppendUint64(nil, x)
	t1 := camelliaSBox[in[0]]
	t2 := bits.RotateLeft8(camelliaSBox[in[1]], 1)
	t3 := bits.RotateLeft8(camelliaSBox[in[2]], 7)
	t4 := camelliaSBox[bits.RotateLeft8(in[3], 1)]
	t5 := bits.RotateLeft8(camelliaSBox[in[4]], 1)
	t6 := bits.RotateLeft8(camelliaSBox[in[5]], 7)
	t7 := camelliaSBox[bits.RotateLeft8(in[6], 1)]
	t8 := camelliaSBox[in[7]]
	return binary.BigEndian.Uint64([]byte{
		t1 ^ t3 ^ t4 ^ t6 ^ t7 ^ t8,
		t1 ^ t2 ^ t4 ^ t5 ^ t7 ^ t8,
		t1 ^ t2 ^ t3 ^ t5 ^ t6 ^ t8,
		t2 ^ t3 ^ t4 ^ t5 ^ t6 ^ t7,
		t1 ^ t2 ^ t6 ^ t7 ^ t8,
		t2 ^ t3 ^ t5 ^ t7 ^ t8,
		t3 ^ t4 ^ t5 ^ t6 ^ t8,
		t1 ^ t4 ^ t5 ^ t6 ^ t7,
	})
}

func camelliaFL(x, key uint64) uint64 {
	x ^= uint64(bits.RotateLeft32(uint32((x&key)>>32), 1))
	return x ^ (x|key)<<32
}

func camelliaFLInverse(y, key uint64) uint64 {
	y ^= (y | key) << 32
	return y ^ uint64(bits.RotateLeft32(uint32((y&key)>>32), 1))
}

// camelliaSBox is the RFC's SBOX1, from which the other three follow.
const camelliaSBox = "" +
	"\x70\x82\x2c\xec\xb3\x27\xc0\xe5\xe4\x85\x57\x35\xea\x0c\xae\x41" +
	"\x23\xef\x6b\x93\x45\x19\xa5\x21\xed\x0e\x4f\x4e\x1d\x65\x92\xbd" +
	"\x86\xb8\xaf\x8f\x7c\xeb\x1f\xce\x3e\x30\xdc\x5f\x5e\xc5\x0b\x1a" +
	"\xa6\xe1\x39\xca\xd5\x47\x5d\x3d\xd9\x01\x5a\xd6\x51\x56\x6c\x4d" +
	"\x8b\x0d\x9a\x66\xfb\xcc\xb0\x2d\x74\x12\x2b\x20\xf0\xb1\x84\x99" +
	"\xdf\x4c\xcb\xc2\x34\x7e\x76\x05\x6d\xb7\xa9\x31\xd1\x17\x04\xd7" +
	"\x14\x58\x3a\x61\xde\x1b\x11\x1c\x32\x0f\x9c\x16\x53\x18\xf2\x22" +
	"\xfe\x44\xcf\xb2\xc3\xb5\x7a\x91\x24\x08\xe8\xa8\x60\xfc\x69\x50" +
	"\xaa\xd0\xa0\x7d\xa1\x89\x62\x97\x54\x5b\x1e\x95\xe0\xff\x64\xd2" +
	"\x10\xc4\x00\x48\xa3\xf7\x75\xdb\x8a\x03\xe6\xda\x09\x3f\xdd\x94" +
	"\x87\x5c\x83\x02\xcd\x4a\x90\x33\x73\x67\xf6\xf3\x9d\x7f\xbf\xe2" +
	"\x52\x9b\xd8\x26\xc8\x37\xc6\x3b\x81\x96\x6f\x4b\x13\xbe\x63\x2e" +
	"\xe9\x79\xa7\x8c\x9f\x6e\xbc\x8e\x29\xf5\xf9\xb6\x2f\xfd\xb4\x59" +
	"\x78\x98\x06\x6a\xe7\x46\x71\xba\xd4\x25\xab\x42\x88\xa2\x8d\xfa" +
	"\x72\x07\xb9\x55\xf8\xee\xac\x0a\x36\x49\x2a\x68\x3c\x38\xf1\xa4" +
	"\x40\x28\xd3\x7b\xbb\xc9\x43\xc1\x15\xe3\xad\xf4\x77\xc7\x80\x9e"
