package replay

import (
	"crypto/sha256"
	"math/bits"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/proof"
)

// A Chron is a log's chronological tree (RFC 6962) in memory. The zero Chron is empty. Its methods
// panic on a size or an index that it does not have.
type Chron struct {
	hashes []tlog.Hash
	size   uint64
}

// Size returns the number of leaves.
func (c *Chron) Size() uint64 { return c.size }

// Append adds leaves.
func (c *Chron) Append(leaves ...[]byte) {
	for _, leaf := range leaves {
		c.hashes = append(c.hashes, must(tlog.StoredHashes(int64(c.size), leaf, c))...)
		c.size++
	}
}

// Truncate drops the leaves from size on.
func (c *Chron) Truncate(size uint64) {
	c.hashes = c.hashes[:tlog.StoredHashCount(int64(size))]
	c.size = size
}

// ReadHashes implements tlog.HashReader.
func (c *Chron) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(positions))
	for i, p := range positions {
		hashes[i] = c.hashes[p]
	}
	return hashes, nil
}

// Root returns the root over the first size leaves.
func (c *Chron) Root(size uint64) [32]byte {
	if size == 0 {
		return sha256.Sum256(nil)
	}
	return must(tlog.TreeHash(int64(size), c))
}

// Prove returns the audit path of a leaf in the tree of the first size leaves.
func (c *Chron) Prove(index, size uint64) (path proof.Inclusion) {
	for _, h := range must(tlog.ProveRecord(int64(size), int64(index), c)) {
		path = append(path, h)
	}
	return path
}

// ProveWithin returns the audit path of a leaf in a tree of the given size that starts with c's
// leaves, from the verified path there of c's last leaf. So a log that has shown one path cannot
// withhold those before it.
func (c *Chron) ProveWithin(index, size uint64, lastPath proof.Inclusion) proof.Inclusion {
	last := c.size - 1
	if index == last {
		return lastPath
	}

	// The two paths meet at this level, and are the same above it. At this level, the sibling on
	// the wanted path is the subtree that holds the last leaf, which the loop hashes.
	meet := bits.Len64(index^last) - 1
	hash := c.hashes[tlog.StoredHashIndex(0, int64(last))]
	i := 0
	for level := range meet {
		if sibling := last>>level ^ 1; sibling&1 == 0 {
			hash = tlog.NodeHash(lastPath[i], hash)
			i++
		} else if sibling<<level < size {
			hash = tlog.NodeHash(hash, lastPath[i])
			i++
		}
	}
	return slices.Concat(c.Prove(index, c.size)[:meet], proof.Inclusion{hash}, lastPath[i+1:])
}

// PrefixRoot returns the root over the leaves up to and including index, from that leaf and its
// verified audit path in a tree of the given size.
func PrefixRoot(index, size uint64, leaf []byte, path proof.Inclusion) [32]byte {
	hash := tlog.RecordHash(leaf)
	for level := 0; len(path) > 0; level++ {
		if sibling := index>>level ^ 1; sibling&1 == 0 {
			hash = tlog.NodeHash(path[0], hash)
			path = path[1:]
		} else if sibling<<level < size {
			path = path[1:]
		}
	}
	return hash
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
