package proof

import (
	"crypto/sha256"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"
)

// maxTreeSize is what the five bytes of a leaf's index can count.
const maxTreeSize = 1 << 40

// An Extension is a proof that one head's entries start with another's: an RFC 6962
// consistency proof.
type Extension [][32]byte

// An Inclusion is a proof that an entry is at an index: an RFC 6962 audit path.
type Inclusion [][32]byte

// VerifyExtension checks that h continues the history of older, which is no larger. The proof is
// empty if the sizes are equal or older has no entries.
func (h *Head) VerifyExtension(older *Head, p Extension) error {
	from, to := older.signed, h.signed
	if older.log.id != h.log.id {
		return fmt.Errorf("%w: the heads are from different logs", ErrUnknownLog)
	}
	ok := consistent(from, to, p)
	if from.Size == 0 { // RFC 6962 has no proof for this, and none is needed
		ok = len(p) == 0 && from.ChronRoot == sha256.Sum256(nil)
	}
	if from.Size == to.Size {
		ok = ok && from.ChronRoot == to.ChronRoot && from.SearchRoot == to.SearchRoot && from.Accumulator == to.Accumulator
	}
	if !ok {
		return fmt.Errorf("%w: the head of size %d is not shown to extend the head of size %d", ErrWrongProof, to.Size, from.Size)
	}
	return nil
}

func consistent(from, to SignedHead, p Extension) bool {
	return tlog.CheckTree(hashes(p), int64(to.Size), to.ChronRoot, int64(from.Size), from.ChronRoot) == nil
}

// VerifyInclusion checks that the leaf with the given RFC 6962 leaf hash is entry index.
func (h *Head) VerifyInclusion(index uint64, leafHash [32]byte, p Inclusion) error {
	if index >= h.signed.Size || tlog.CheckRecord(hashes(p), int64(h.signed.Size), h.signed.ChronRoot, int64(index), leafHash) != nil {
		return fmt.Errorf("%w: the leaf is not shown to be entry %d of %d", ErrWrongProof, index, h.signed.Size)
	}
	return nil
}

func hashes(p [][32]byte) []tlog.Hash {
	out := make([]tlog.Hash, len(p))
	for i, h := range p {
		out[i] = h
	}
	return out
}
