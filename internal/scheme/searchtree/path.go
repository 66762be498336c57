package searchtree

import (
	"bytes"
	"encoding/binary"
	"errors"

	"golang.org/x/crypto/cryptobyte"
)

// The two ways in which a proof fails.
var (
	ErrMalformed = errors.New("not a well-formed search-tree proof")
	ErrMismatch  = errors.New("the search-tree proof does not lead to the signed root")
)

const stepSize = 2 + len(Hash{})

// Path returns the proof that key is in the tree, or false if it is not: the value, then the
// bit and the sibling's hash for each node from the root down.
func (v *View) Path(key []byte) ([]byte, bool) {
	if v.isEmpty() {
		return nil, false
	}
	leaf, path := v.pathToward(key)
	if leaf == nil || !bytes.Equal(leaf.key, key) {
		return nil, false
	}
	return path, true
}

// pathToward returns the leaf that the bits of key lead to, and its path; or nil if a page fails.
func (v *View) pathToward(key []byte) (*tip, []byte) {
	path := make([]byte, valueSize, valueSize+32*stepSize)
	w, n := v.walk()
	for !n.isTip() {
		s := side(key, n.bit())
		sibling := n.child(1 - s).hash()
		path = binary.BigEndian.AppendUint16(path, n.bit())
		path = append(path, sibling[:]...)
		n = w.child(n, s)
	}
	if w.err != nil {
		return nil, nil
	}

	n.tip().value.appendTo(path[:0])
	return n.tip(), path
}

// VerifyPath returns the value that path proves for key under root.
func VerifyPath(root Hash, key, path []byte) (Value, error) {
	var value Value
	steps := cryptobyte.String(path)
	if !value.read(&steps) || len(steps)%stepSize != 0 {
		return Value{}, ErrMalformed
	}

	// Climb from the leaf to the root. Each node must test an earlier bit than the one below it.
	hash := leafHash(key, value)
	below := 8 * len(key)
	for end := len(steps); end > 0; end -= stepSize {
		step := steps[end-stepSize : end]
		bit, sibling := binary.BigEndian.Uint16(step), Hash(step[2:])
		if int(bit) >= below {
			return Value{}, ErrMismatch
		}
		below = int(bit)
		hash = join(key, bit, hash, sibling)
	}
	if hash != root {
		return Value{}, ErrMismatch
	}
	return value, nil
}
