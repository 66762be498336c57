package searchtree

import (
	"bytes"
	"errors"
	"fmt"
)

// ErrDamaged reports memory that no longer matches its hashes.
var ErrDamaged = errors.New("the search tree does not match its own hashes")

// A Tree is a tree under construction, for one goroutine. The zero Tree is empty.
//
// Changes copy the nodes they touch, so the last committed View stays readable, by any number of
// goroutines, until the next call of Commit.
type Tree struct {
	View
	keysEnd uint64

	committed        ref
	committedHash    Hash
	committedKeysEnd uint64
	made, replaced   []ref // since the last commit
	freeNodes        []ref
	freeLeaves       []ref
}

// Set maps key to value. After an error the caller must roll back.
func (t *Tree) Set(key []byte, value Value) (KeyRef, error) {
	if len(key) == 0 || len(key) > maxKey {
		return 0, fmt.Errorf("search key of %d bytes", len(key))
	}
	if uint64(max(t.leaves.Len(), t.nodes.Len()+8*maxKey)) >= uint64(leafFlag) {
		return 0, errors.New("the search tree is full")
	}
	if t.root == 0 {
		k := t.storeKey(key)
		t.root = t.newLeaf(k, value)
		return k, nil
	}
	if t.root == t.committed && t.Root() != t.committedHash {
		return 0, ErrDamaged
	}
	k := t.leaf(t.nearest(t.root, key)).key
	bit, isNew := critBit(key, t.Key(k))
	if !isNew && !bytes.Equal(key, t.Key(k)) {
		return 0, errors.New("one search key is a prefix of another")
	}

	at := &t.root
	for !at.isLeaf() && (!isNew || t.node(*at).bit < bit) {
		n, err := t.own(at)
		if err != nil {
			return 0, err
		}
		at = &n.child[side(key, n.bit)]
	}
	if !isNew {
		t.replaced = append(t.replaced, *at)
		*at = t.newLeaf(k, value)
		return k, nil
	}
	k = t.storeKey(key)
	fork := node{bit: bit, child: [2]ref{*at, *at}}
	fork.child[side(key, bit)] = t.newLeaf(k, value)
	*at = t.newNode(fork)
	return k, nil
}

// own makes the node at *at changeable. A committed node is checked first, so every hash that
// goes into a new root has been traced back to the previous root.
func (t *Tree) own(at *ref) (*node, error) {
	n := t.node(*at)
	if !n.draft {
		if t.rehash(n) != n.hash {
			return nil, ErrDamaged
		}
		t.replaced = append(t.replaced, *at)
		*at = t.newNode(*n)
		n = t.node(*at)
	}
	n.stale = true
	return n, nil
}

// Check computes the hash of every changed node a second time.
func (t *Tree) Check() error {
	t.Root()
	for _, r := range t.made {
		if !r.isLeaf() && t.rehash(t.node(r)) != t.node(r).hash {
			return ErrDamaged
		}
	}
	return nil
}

// Commit makes the changes permanent and returns the new View. Earlier Views become invalid.
func (t *Tree) Commit() View {
	t.committed = t.root
	t.committedHash = t.Root()
	t.committedKeysEnd = t.keysEnd
	t.finish(t.replaced)
	return t.View
}

// Rollback undoes the changes since the last Commit.
func (t *Tree) Rollback() {
	t.root = t.committed
	t.keysEnd = t.committedKeysEnd
	t.finish(t.made)
}

// finish ends a commit or a rollback, and frees the nodes and leaves that it left unused.
func (t *Tree) finish(unused []ref) {
	for _, r := range unused {
		if r.isLeaf() {
			t.freeLeaves = append(t.freeLeaves, r)
		} else {
			t.freeNodes = append(t.freeNodes, r)
		}
	}
	for _, r := range t.made {
		if !r.isLeaf() {
			t.node(r).draft = false
		}
	}
	t.made, t.replaced = nil, nil
}

func (t *Tree) newNode(n node) ref {
	r, ok := pop(&t.freeNodes)
	if !ok {
		r = ref(t.nodes.Append(n) + 1)
	}
	n.draft, n.stale = true, true
	*t.node(r) = n
	t.made = append(t.made, r)
	return r
}

func (t *Tree) newLeaf(k KeyRef, v Value) ref {
	r, ok := pop(&t.freeLeaves)
	if !ok {
		r = ref(t.leaves.Append(leaf{})) | leafFlag
	}
	*t.leaf(r) = leaf{key: k, value: v.Index<<8 | uint64(v.Status)}
	t.made = append(t.made, r)
	return r
}

func pop(free *[]ref) (ref, bool) {
	last := len(*free) - 1
	if last < 0 {
		return 0, false
	}
	r := (*free)[last]
	*free = (*free)[:last]
	return r, true
}

func (t *Tree) storeKey(key []byte) KeyRef {
	length := uint64(len(key))
	if room := keyChunk - t.keysEnd%keyChunk; room < length {
		t.keysEnd += room
	}
	if t.keysEnd/keyChunk == uint64(len(t.keys)) {
		t.keys = append(t.keys, new([keyChunk]byte))
	}
	k := KeyRef(t.keysEnd<<16 | length)
	copy(t.Key(k), key)
	t.keysEnd += length
	return k
}
