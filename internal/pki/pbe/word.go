package pbe

import "encoding/binary"

const wordSize = 16

// A word is the 128-bit, big-endian number on which Camellia and ARIA work.
type word struct{ hi, lo uint64 }

func wordOf(b []byte) word { return word{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])} }

func (w word) put(b []byte) {
	binary.BigEndian.PutUint64(b, w.hi)
	binary.BigEndian.PutUint64(b[8:], w.lo)
}

func (w word) xor(other word) word { return word{w.hi ^ other.hi, w.lo ^ other.lo} }

// rotate turns w left by n bits, from 0 to 127.
func (w word) rotate(n uint) word {
	if n >= 64 {
		return word{w.lo, w.hi}.rotate(n - 64)
	}
	return word{w.hi<<n | w.lo>>(64-n), w.lo<<n | w.hi>>(64-n)}
}
