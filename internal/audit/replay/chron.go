package replay

import (
	"crypto/sha256"
	"math/bits"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/proof"
)

// A Chron is a log's chronological tree (RFC 6962). The zero Chron is empty, and is kept in memory.
// The answers of one from a Cache count only if Err is nil afterwards. No method may be given a size
// or an index that the tree does not have.
type Chron struct {
	hashes hashStore
	size   uint64
}

// A hashStore keeps hashes at the positions that package tlog gives them.
type hashStore interface {
	tlog.HashReader
	Put(position int64, hashes []tlog.Hash)
	Err() error
}

// A hashTail holds the hashes from a position on in memory, and reads earlier ones elsewhere.
type hashTail struct {
	earlier tlog.HashReader
	from    int64
	hashes  []tlog.Hash
}

func (t *hashTail) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(positions))
	for i, p := range positions {
		if p >= t.from {
			hashes[i] = t.hashes[p-t.from]
		} else {
			hashes[i] = readHash(t.earlier, p)
		}
	}
	return hashes, nil
}

func (t *hashTail) Put(position int64, hashes []tlog.Hash) {
	t.hashes = append(t.hashes[:position-t.from], hashes...)
}

func (*hashTail) Err() error { return nil }

// readHash returns zeros if it fails. The store keeps the error.
func readHash(store tlog.HashReader, position int64) tlog.Hash {
	hashes, err := store.ReadHashes([]int64{position})
	if err != nil {
		return tlog.Hash{}
	}
	return hashes[0]
}

// reader returns the tree's hashes for package tlog, whose functions then cannot fail.
func (c *Chron) reader() *hashTail {
	return &hashTail{earlier: c.hashes, from: tlog.StoredHashCount(int64(c.size))}
}

// Err returns the first failure to read the tree.
func (c *Chron) Err() error {
	if c.hashes == nil {
		return nil
	}
	return c.hashes.Err()
}

// Size returns the number of leaves.
func (c *Chron) Size() uint64 { return c.size }

// Append adds leaves.
func (c *Chron) Append(leaves ...[]byte) {
	if c.hashes == nil {
		c.hashes = new(hashTail)
	}
	added := c.reader()
	for _, leaf := range leaves {
		added.hashes = append(added.hashes, must(tlog.StoredHashes(int64(c.size), leaf, added))...)
		c.size++
	}
	c.hashes.Put(added.from, added.hashes)
}

// Truncate drops the leaves from size on.
func (c *Chron) Truncate(size uint64) { c.size = size }

// Has reports whether leaf is the one at index.
func (c *Chron) Has(index uint64, leaf []byte) bool {
	return c.leafHash(index) == tlog.RecordHash(leaf)
}

func (c *Chron) leafHash(index uint64) tlog.Hash {
	return readHash(c.hashes, tlog.StoredHashIndex(0, int64(index)))
}

// Root returns the root over the first size leaves.
func (c *Chron) Root(size uint64) [32]byte {
	if size == 0 {
		return sha256.Sum256(nil)
	}
	return must(tlog.TreeHash(int64(size), c.reader()))
}

// Prove returns the audit path of a leaf in the tree of the first size leaves.
func (c *Chron) Prove(index, size uint64) (path proof.Inclusion) {
	for _, h := range must(tlog.ProveRecord(int64(size), int64(index), c.reader())) {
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
	hash := c.leafHash(last)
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

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
