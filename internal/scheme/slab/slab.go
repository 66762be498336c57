// Package slab holds millions of small values without copying them as they grow, and without
// pointers for the garbage collector to follow.
package slab

import (
	"hash/maphash"
	"math/bits"
)

const chunkSize = 1 << 10

// A Slab is a growing array. A copy of a Slab is a view of the elements it had then, and can be
// read while the original grows.
type Slab[T comparable] struct {
	chunks []*[chunkSize]T
	n      int
}

// Len returns the number of elements.
func (s *Slab[T]) Len() int { return s.n }

// At returns the address of element i, which never changes.
func (s *Slab[T]) At(i int) *T { return &s.chunks[uint(i)/chunkSize][uint(i)%chunkSize] }

// Append adds v and returns its position.
func (s *Slab[T]) Append(v T) int {
	if s.n == len(s.chunks)*chunkSize {
		s.chunks = append(s.chunks, new([chunkSize]T))
	}
	*s.At(s.n) = v
	s.n++
	return s.n - 1
}

// An Index finds positions by a 32-byte key that is stored elsewhere. It takes about a sixth
// of the memory of a map with the same keys.
type Index struct {
	keyAt func(position int) *[32]byte
	seed  maphash.Seed
	cells []cell
	n     int
}

type cell struct {
	hash uint32
	next uint32 // position + 1, so that zero is empty
}

// NewIndex returns an empty index over the keys that keyAt reports.
func NewIndex(keyAt func(position int) *[32]byte) *Index {
	return &Index{keyAt: keyAt, seed: maphash.MakeSeed(), cells: make([]cell, 16)}
}

// Get returns the position last put under key, or -1 and false.
func (x *Index) Get(key [32]byte) (position int, ok bool) {
	c, _ := x.find(key)
	return int(c.next) - 1, c.next != 0
}

// Put files position under its key, in place of any other position with that key.
func (x *Index) Put(position int) {
	c, hash := x.find(*x.keyAt(position))
	if c.next == 0 {
		x.n++
	}
	*c = cell{hash: hash, next: uint32(position) + 1}
	if x.n > len(x.cells)/4*3 {
		x.resize(2 * len(x.cells))
	}
}

// Reserve makes room for n keys in all.
func (x *Index) Reserve(n int) {
	if cells := 1 << bits.Len(uint(n/3*4)); cells > len(x.cells) {
		x.resize(cells)
	}
}

func (x *Index) find(key [32]byte) (*cell, uint32) {
	hash := uint32(maphash.Bytes(x.seed, key[:]))
	for i := hash; ; i++ {
		c := &x.cells[i&uint32(len(x.cells)-1)]
		if c.next == 0 || c.hash == hash && *x.keyAt(int(c.next) - 1) == key {
			return c, hash
		}
	}
}

func (x *Index) resize(size int) {
	cells := make([]cell, size)
	mask := uint32(len(cells) - 1)
	for _, c := range x.cells {
		if c.next == 0 {
			continue
		}
		i := c.hash & mask
		for cells[i].next != 0 {
			i = (i + 1) & mask
		}
		cells[i] = c
	}
	x.cells = cells
}
