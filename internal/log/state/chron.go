package state

import (
	"crypto/sha256"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/scheme/slab"
)

// A chronTree is the chronological tree: its published hashes, and any that are staged after them.
type chronTree struct {
	published *slab.Slab[tlog.Hash]
	staged    []tlog.Hash
	size      uint64 // in leaves
}

// ReadHashes implements tlog.HashReader.
func (t *chronTree) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(positions))
	for i, p := range positions {
		if int(p) < t.published.Len() {
			hashes[i] = *t.published.At(int(p))
		} else {
			hashes[i] = t.staged[int(p)-t.published.Len()]
		}
	}
	return hashes, nil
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
