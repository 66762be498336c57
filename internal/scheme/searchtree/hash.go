// Package searchtree is the log's index of certificates by name. It is a Merkle crit-bit tree: a
// sorted map whose root hash lets a client check that a key has a value, or that a listing of a
// range of keys leaves none out.
//
// Keys are byte strings, none a prefix of another. An inner node holds the position of the first
// bit at which the keys below it differ; those with a zero there are on its left. So the leaves
// are in lexicographic order, and the shape depends only on the set of keys.
//
//	empty = SHA-256(0x12)
//	leaf  = SHA-256(0x10 ‖ uint8 status ‖ uint64 index ‖ key)
//	inner = SHA-256(0x11 ‖ uint16 bit ‖ left ‖ right)
//
// A tree of any size takes a fixed amount of memory. It is cut into pages, which the caller stores,
// and each page is checked against its parent's hash when it is read back.
package searchtree

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"

	"golang.org/x/crypto/cryptobyte"
)

// maxKey keeps bit positions within 16 bits.
const maxKey = 1<<13 - 1

// A Hash is the hash of a subtree.
type Hash = [32]byte

// A Value is what a key maps to.
type Value struct {
	Status uint8
	Index  uint64 // below 2⁵⁶
}

const valueSize = 1 + 8

func (v Value) appendTo(b []byte) []byte {
	return binary.BigEndian.AppendUint64(append(b, v.Status), v.Index)
}

func (v *Value) read(s *cryptobyte.String) bool {
	return s.ReadUint8(&v.Status) && s.ReadUint64(&v.Index)
}

func emptyHash() Hash { return sha256.Sum256([]byte{0x12}) }

func leafHash(key []byte, v Value) Hash {
	buf := append(make([]byte, 0, 192), 0x10)
	return sha256.Sum256(append(v.appendTo(buf), key...))
}

func innerHash(bit uint16, left, right Hash) Hash {
	buf := [67]byte{0x11, byte(bit >> 8), byte(bit)}
	copy(buf[3:], left[:])
	copy(buf[35:], right[:])
	return sha256.Sum256(buf[:])
}

// side returns the bit of key at a position counted from the top of its first byte.
func side(key []byte, bit uint16) int {
	if int(bit/8) >= len(key) {
		return 0
	}
	return int(key[bit/8] >> (7 - bit%8) & 1)
}

// critBit returns the first position at which a and b differ; false if one starts the other.
func critBit(a, b []byte) (uint16, bool) {
	for i := range min(len(a), len(b)) {
		if d := a[i] ^ b[i]; d != 0 {
			return uint16(8*i + bits.LeadingZeros8(d)), true
		}
	}
	return 0, false
}

// join returns the hash of the node at bit that has own on the side of key.
func join(key []byte, bit uint16, own, other Hash) Hash {
	if side(key, bit) == 0 {
		return innerHash(bit, own, other)
	}
	return innerHash(bit, other, own)
}
