package searchtree

import (
	"bytes"
	"encoding/binary"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// EmptyRoot returns the root of a tree with no keys.
func EmptyRoot() Hash { return emptyHash() }

// ProveUpdate returns what VerifyUpdate needs to set key without the tree: the key that the bits
// of key lead to, with its length in two bytes, and its Path. For an empty tree that is nothing.
func (v *View) ProveUpdate(key []byte) []byte {
	if v.isEmpty() {
		return nil
	}
	nearest, path := v.pathToward(key)
	if nearest == nil {
		return nil
	}
	return slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(nearest.key))), nearest.key, path)
}

// VerifyUpdate returns the value that key has under root, which is zero if it has none, and the
// root that results from setting it to value.
func VerifyUpdate(root Hash, key []byte, value Value, proof []byte) (old Value, updated Hash, err error) {
	updated = leafHash(key, value)
	if len(proof) == 0 && root == emptyHash() {
		return Value{}, updated, nil
	}
	var nearest cryptobyte.String
	path := cryptobyte.String(proof)
	if !path.ReadUint16LengthPrefixed(&nearest) || len(key) > maxKey {
		return Value{}, Hash{}, ErrMalformed
	}
	old, err = VerifyPath(root, nearest, path)
	if err != nil {
		return Value{}, Hash{}, err
	}
	fork, forking := critBit(key, nearest)
	if !forking && !bytes.Equal(key, nearest) {
		return Value{}, Hash{}, ErrMalformed
	}
	if forking {
		updated = leafHash(nearest, old)
		old = Value{}
	}

	// Climb as VerifyPath does. A new key joins below the first node that tests an earlier bit.
	for end := len(path); end >= stepSize; end -= stepSize {
		bit, sibling := binary.BigEndian.Uint16(path[end-stepSize:]), Hash(path[end-len(Hash{}):])
		if side(key, bit) != side(nearest, bit) {
			return Value{}, Hash{}, ErrMismatch // the path of some other key
		}
		if forking && bit < fork {
			updated = join(key, fork, leafHash(key, value), updated)
			forking = false
		}
		updated = join(key, bit, updated, sibling)
	}
	if forking {
		updated = join(key, fork, leafHash(key, value), updated)
	}
	return old, updated, nil
}
