package pbe

import (
	"crypto/cipher"
	"slices"
	"strings"
)

// aria is the block cipher of RFC 5794. It holds the round keys in the order of their use.
type aria struct{ encrypting, decrypting []word }

// newARIA takes a key of 16, 24 or 32 bytes, and follows section 2.2.
func newARIA(key []byte) (cipher.Block, error) {
	padded := make([]byte, 2*wordSize)
	copy(padded, key)
	size := len(key)/8 - 2 // 0, 1 or 2
	constants := [3]word{
		{0x517cc1b727220a94, 0xfe13abe8fa9a6ee0},
		{0x6db14acc9e21c820, 0xff28b1d5ef5de2b0},
		{0xdb92371d2126e970, 0x0324977504e8c90e},
	}

	var w [4]word
	w[0] = wordOf(padded)
	w[1] = ariaRound(0, w[0], constants[size]).xor(wordOf(padded[wordSize:]))
	w[2] = ariaRound(1, w[1], constants[(size+1)%3]).xor(w[0])
	w[3] = ariaRound(2, w[2], constants[(size+2)%3]).xor(w[1])

	rounds := 12 + 2*size
	turns := [...]uint{128 - 19, 128 - 31, 61, 31, 19}
	var a aria
	for i := range rounds + 1 {
		a.encrypting = append(a.encrypting, w[i%4].xor(w[(i+1)%4].rotate(turns[i/4])))
	}

	a.decrypting = slices.Clone(a.encrypting)
	slices.Reverse(a.decrypting)
	for i := 1; i < rounds; i++ {
		a.decrypting[i] = ariaDiffuse(a.decrypting[i])
	}
	return a, nil
}

func (aria) BlockSize() int { return wordSize }

func (a aria) Encrypt(dst, src []byte) { ariaCrypt(a.encrypting, wordOf(src)).put(dst) }

func (a aria) Decrypt(dst, src []byte) { ariaCrypt(a.decrypting, wordOf(src)).put(dst) }

// ariaCrypt follows section 2.3.
func ariaCrypt(keys []word, d word) word {
	last := len(keys) - 2
	for round := range last {
		d = ariaRound(round, d, keys[round])
	}
	return ariaSubstitute(last, d.xor(keys[last])).xor(keys[last+1])
}

// ariaRound counts rounds from 0, so the first is the RFC's FO, and the second its FE.
func ariaRound(round int, d, key word) word { return ariaDiffuse(ariaSubstitute(round, d.xor(key))) }

// ariaSubstitute follows section 2.4.2. The third and fourth S-boxes are the inverses of the first two.
func ariaSubstitute(round int, d word) word {
	var x [wordSize]byte
	d.put(x[:])
	for i, b := range x {
		switch (i + 2*round) % 4 {
		case 0:
			x[i] = ariaSBox1[b]
		case 1:
			x[i] = ariaSBox2[b]
		case 2:
			x[i] = byte(strings.IndexByte(ariaSBox1, b))
		case 3:
			x[i] = byte(strings.IndexByte(ariaSBox2, b))
		}
	}
	return wordOf(x[:])
}

// ariaDiffuse follows section 2.4.3.
func ariaDiffuse(d word) word {
	var x [wordSize]byte
	d.put(x[:])
	return wordOf([]byte{
		x[3] ^ x[4] ^ x[6] ^ x[8] ^ x[9] ^ x[13] ^ x[14],
		x[2] ^ x[5] ^ x[7] ^ x[8] ^ x[9] ^ x[12] ^ x[15],
		x[1] ^ x[4] ^ x[6] ^ x[10] ^ x[11] ^ x[12] ^ x[15],
		x[0] ^ x[5] ^ x[7] ^ x[10] ^ x[11] ^ x[13] ^ x[14],
		x[0] ^ x[2] ^ x[5] ^ x[8] ^ x[11] ^ x[14] ^ x[15],
		x[1] ^ x[3] ^ x[4] ^ x[9] ^ x[10] ^ x[14] ^ x[15],
		x[0] ^ x[2] ^ x[7] ^ x[9] ^ x[10] ^ x[12] ^ x[13],
		x[1] ^ x[3] ^ x[6] ^ x[8] ^ x[11] ^ x[12] ^ x[13],
		x[0] ^ x[1] ^ x[4] ^ x[7] ^ x[10] ^ x[13] ^ x[15],
		x[0] ^ x[1] ^ x[5] ^ x[6] ^ x[11] ^ x[12] ^ x[14],
		x[2] ^ x[3] ^ x[5] ^ x[6] ^ x[8] ^ x[13] ^ x[15],
		x[2] ^ x[3] ^ x[4] ^ x[7] ^ x[9] ^ x[12] ^ x[14],
		x[1] ^ x[2] ^ x[6] ^ x[7] ^ x[9] ^ x[11] ^ x[12],
		x[0] ^ x[3] ^ x[6] ^ x[7] ^ x[8] ^ x[10] ^ x[13],
		x[0] ^ x[3] ^ x[4] ^ x[5] ^ x[9] ^ x[11] ^ x[14],
		x[1] ^ x[2] ^ x[4] ^ x[5] ^ x[8] ^ x[10] ^ x[15],
	})
}

const ariaSBox1 = "" +
	"\x63\x7c\x77\x7b\xf2\x6b\x6f\xc5\x30\x01\x67\x2b\xfe\xd7\xab\x76" +
	"\xca\x82\xc9\x7d\xfa\x59\x47\xf0\xad\xd4\xa2\xaf\x9c\xa4\x72\xc0" +
	"\xb7\xfd\x93\x26\x36\x3f\xf7\xcc\x34\xa5\xe5\xf1\x71\xd8\x31\x15" +
	"\x04\xc7\x23\xc3\x18\x96\x05\x9a\x07\x12\x80\xe2\xeb\x27\xb2\x75" +
	"\x09\x83\x2c\x1a\x1b\x6e\x5a\xa0\x52\x3b\xd6\xb3\x29\xe3\x2f\x84" +
	"\x53\xd1\x00\xed\x20\xfc\xb1\x5b\x6a\xcb\xbe\x39\x4a\x4c\x58\xcf" +
	"\xd0\xef\xaa\xfb\x43\x4d\x33\x85\x45\xf9\x02\x7f\x50\x3c\x9f\xa8" +
	"\x51\xa3\x40\x8f\x92\x9d\x38\xf5\xbc\xb6\xda\x21\x10\xff\xf3\xd2" +
	"\xcd\x0c\x13\xec\x5f\x97\x44\x17\xc4\xa7\x7e\x3d\x64\x5d\x19\x73" +
	"\x60\x81\x4f\xdc\x22\x2a\x90\x88\x46\xee\xb8\x14\xde\x5e\x0b\xdb" +
	"\xe0\x32\x3a\x0a\x49\x06\x24\x5c\xc2\xd3\xac\x62\x91\x95\xe4\x79" +
	"\xe7\xc8\x37\x6d\x8d\xd5\x4e\xa9\x6c\x56\xf4\xea\x65\x7a\xae\x08" +
	"\xba\x78\x25\x2e\x1c\xa6\xb4\xc6\xe8\xdd\x74\x1f\x4b\xbd\x8b\x8a" +
	"\x70\x3e\xb5\x66\x48\x03\xf6\x0e\x61\x35\x57\xb9\x86\xc1\x1d\x9e" +
	"\xe1\xf8\x98\x11\x69\xd9\x8e\x94\x9b\x1e\x87\xe9\xce\x55\x28\xdf" +
	"\x8c\xa1\x89\x0d\xbf\xe6\x42\x68\x41\x99\x2d\x0f\xb0\x54\xbb\x16"

const ariaSBox2 = "" +
	"\xe2\x4e\x54\xfc\x94\xc2\x4a\xcc\x62\x0d\x6a\x46\x3c\x4d\x8b\xd1" +
	"\x5e\xfa\x64\xcb\xb4\x97\xbe\x2b\xbc\x77\x2e\x03\xd3\x19\x59\xc1" +
	"\x1d\x06\x41\x6b\x55\xf0\x99\x69\xea\x9c\x18\xae\x63\xdf\xe7\xbb" +
	"\x00\x73\x66\xfb\x96\x4c\x85\xe4\x3a\x09\x45\xaa\x0f\xee\x10\xeb" +
	"\x2d\x7f\xf4\x29\xac\xcf\xad\x91\x8d\x78\xc8\x95\xf9\x2f\xce\xcd" +
	"\x08\x7a\x88\x38\x5c\x83\x2a\x28\x47\xdb\xb8\xc7\x93\xa4\x12\x53" +
	"\xff\x87\x0e\x31\x36\x21\x58\x48\x01\x8e\x37\x74\x32\xca\xe9\xb1" +
	"\xb7\xab\x0c\xd7\xc4\x56\x42\x26\x07\x98\x60\xd9\xb6\xb9\x11\x40" +
	"\xec\x20\x8c\xbd\xa0\xc9\x84\x04\x49\x23\xf1\x4f\x50\x1f\x13\xdc" +
	"\xd8\xc0\x9e\x57\xe3\xc3\x7b\x65\x3b\x02\x8f\x3e\xe8\x25\x92\xe5" +
	"\x15\xdd\xfd\x17\xa9\xbf\xd4\x9a\x7e\xc5\x39\x67\xfe\x76\x9d\x43" +
	"\xa7\xe1\xd0\xf5\x68\xf2\x1b\x34\x70\x05\xa3\x8a\xd5\x79\x86\xa8" +
	"\x30\xc6\x51\x4b\x1e\xa6\x27\xf6\x35\xd2\x6e\x24\x16\x82\x5f\xda" +
	"\xe6\x75\xa2\xef\x2c\xb2\x1c\x9f\x5d\x6f\x80\x0a\x72\x44\x9b\x6c" +
	"\x90\x0b\x5b\x33\x7d\x5a\x52\xf3\x61\xa1\xf7\xb0\xd6\x3f\x7c\x6d" +
	"\xed\x14\xe0\xa5\x3d\x22\xb3\xf8\x89\xde\x71\x1a\xaf\xba\xb5\x81"
