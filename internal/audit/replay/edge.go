package replay

import (
	"crypto/sha256"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/proof"
)

// An Edge is as much of a chronological tree as it takes to add leaves and to tell the root. The
// zero Edge is that of the empty tree, and a copy is independent of its original.
type Edge struct {
	size uint64
	last tlog.Hash     // of the last leaf
	left [64]tlog.Hash // by level, the full subtrees before that leaf: one for each bit set in its index
}

// EdgeAt returns the edge of the leaves up to and including index, from that leaf and its verified
// audit path in a tree of the given size.
func EdgeAt(index, size uint64, leaf []byte, path proof.Inclusion) Edge {
	e := Edge{size: index + 1, last: tlog.RecordHash(leaf)}
	for level := 0; len(path) > 0; level++ {
		if sibling := index>>level ^ 1; sibling&1 == 0 {
			e.left[level] = path[0]
			path = path[1:]
		} else if sibling<<level < size {
			path = path[1:]
		}
	}
	return e
}

// Size returns the number of leaves.
func (e *Edge) Size() uint64 { return e.size }

// Append adds leaves.
func (e *Edge) Append(leaves ...[]byte) {
	for _, leaf := range leaves {
		if e.size > 0 {
			e.moveLastLeft()
		}
		e.last = tlog.RecordHash(leaf)
		e.size++
	}
}

// moveLastLeft joins the last leaf with the subtrees that it completes.
func (e *Edge) moveLastLeft() {
	hash := e.last
	level := 0
	for ; (e.size-1)>>level&1 == 1; level++ {
		hash = tlog.NodeHash(e.left[level], hash)
	}
	e.left[level] = hash
}

// Path returns the audit path of the last leaf. The tree must have one.
func (e *Edge) Path() proof.Inclusion {
	var path proof.Inclusion
	for level, hash := range e.left {
		if (e.size-1)>>level&1 == 1 {
			path = append(path, hash)
		}
	}
	return path
}

// Root returns the root hash.
func (e *Edge) Root() [32]byte {
	if e.size == 0 {
		return sha256.Sum256(nil)
	}
	hash := e.last
	for _, left := range e.Path() {
		hash = tlog.NodeHash(left, hash)
	}
	return hash
}

// PrefixRoot returns the root of the edge that EdgeAt does.
func PrefixRoot(index, size uint64, leaf []byte, path proof.Inclusion) [32]byte {
	e := EdgeAt(index, size, leaf, path)
	return e.Root()
}
