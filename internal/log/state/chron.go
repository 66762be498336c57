package state

import (
	"crypto/sha256"

	"golang.org/x/mod/sumdb/tlog"
)

// A chronTree is the chronological tree: its published hashes, and any that are staged after them.
type chronTree struct {
	published tlog.HashReader
	count     int64 // of the published hashes
	staged    []tlog.Hash
	size      uint64 // in leaves

	// Each new hash, and the root, is made from the tree's right edge, so that is read only once.
	edge map[int64]tlog.Hash
}

func newChronTree(published tlog.HashReader, size uint64) *chronTree {
	return &chronTree{published: published, count: tlog.StoredHashCount(int64(size)), size: size, edge: make(map[int64]tlog.Hash)}
}

// ReadHashes implements tlog.HashReader.
func (t *chronTree) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(positions))
	for i, p := range positions {
		if p >= t.count {
			hashes[i] = t.staged[p-t.count]
			continue
		}
		if _, known := t.edge[p]; !known {
			read, err := t.published.ReadHashes([]int64{p})
			if err != nil {
				return nil, err
			}
			t.edge[p] = read[0]
		}
		hashes[i] = t.edge[p]
	}
	return hashes, nil
}

// fromBase returns the tree without what is staged, over the very hashes that this one has read.
func (t *chronTree) fromBase(size uint64) *chronTree {
	return &chronTree{published: t.published, count: t.count, size: size, edge: t.edge}
}

func (t *chronTree) add(leaf tlog.Hash) error {
	hashes, err := tlog.StoredHashesForRecordHash(int64(t.size), leaf, t)
	if err != nil {
		return err
	}
	t.staged = append(t.staged, hashes...)
	t.size++
	return nil
}

// chronRoot differs from tlog.TreeHash for the empty tree, as RFC 6962, section 2.1, requires.
func chronRoot(size uint64, r tlog.HashReader) (tlog.Hash, error) {
	if size == 0 {
		return sha256.Sum256(nil), nil
	}
	return tlog.TreeHash(int64(size), r)
}
