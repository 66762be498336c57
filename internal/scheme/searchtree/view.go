package searchtree

import "github.com/ctstaple/ctstaple/internal/scheme/slab"

// A ref is the position of a node plus one, or of a leaf with leafFlag set. Zero is no subtree.
type ref uint32

const leafFlag ref = 1 << 31

func (r ref) isLeaf() bool { return r&leafFlag != 0 }

type node struct {
	hash  Hash
	child [2]ref
	bit   uint16
	stale bool // hash is yet to be computed
	draft bool // made since the last commit, so no View can see it
}

type leaf struct {
	key   KeyRef
	value uint64 // index<<8 | status
}

// A KeyRef stands for a key of the tree, in eight bytes.
type KeyRef uint64 // offset<<16 | length

const keyChunk = 1 << 16

// A View reads one version of a tree.
type View struct {
	root   ref
	nodes  slab.Slab[node]
	leaves slab.Slab[leaf]
	keys   []*[keyChunk]byte
}

func (v *View) node(r ref) *node { return v.nodes.At(int(r) - 1) }
func (v *View) leaf(r ref) *leaf { return v.leaves.At(int(r &^ leafFlag)) }

// Key returns the key that k stands for. The caller must not change it.
func (v *View) Key(k KeyRef) []byte {
	offset, length := uint64(k>>16), uint64(k&0xffff)
	return v.keys[offset/keyChunk][offset%keyChunk:][:length:length]
}

func (v *View) item(r ref) ([]byte, Value) {
	l := v.leaf(r)
	return v.Key(l.key), Value{Status: uint8(l.value), Index: l.value >> 8}
}

// Root returns the root hash, computing what has changed since it was last called.
func (v *View) Root() Hash { return v.hash(v.root) }

func (v *View) hash(r ref) Hash {
	if r == 0 {
		return emptyHash()
	}
	if r.isLeaf() {
		return leafHash(v.item(r))
	}
	n := v.node(r)
	if n.stale {
		n.hash = v.rehash(n)
		n.stale = false
	}
	return n.hash
}

func (v *View) rehash(n *node) Hash {
	return innerHash(n.bit, v.hash(n.child[0]), v.hash(n.child[1]))
}

// nearest follows the bits of key down from r, to the only leaf that could hold it.
func (v *View) nearest(r ref, key []byte) ref {
	for !r.isLeaf() {
		n := v.node(r)
		r = n.child[side(key, n.bit)]
	}
	return r
}
