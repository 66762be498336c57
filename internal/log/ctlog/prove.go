package ctlog

import (
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// Head returns the latest head.
func (l *Log) Head() (head proof.SignedHead, err error) {
	err = l.read(func(s *state) error {
		head = *s.head
		return nil
	})
	return head, err
}

// Proofs is what the log can show for one certificate.
type Proofs struct {
	Presence proof.Presence  // nil if it is unknown
	Currency *proof.Currency // nil unless it is current
}

// Prove returns the proofs of presence and currency of each certificate, all under one head.
func (l *Log) Prove(ids []proof.CertID) (head proof.SignedHead, proofs []Proofs, err error) {
	var set *accumulator.Set
	current := make(map[int]int) // slots, by position in ids
	proofs = make([]Proofs, len(ids))
	err = l.read(func(s *state) error {
		head, set = *s.head, s.set
		for i, id := range ids {
			slot, ok := s.byID.Get(id)
			if !ok {
				continue
			}
			r := s.rows.At(slot)
			if proofs[i].Presence, ok = s.search.Path(s.search.Key(r.name)); !ok {
				return l.halt(fmt.Errorf("certificate %v is missing from the search tree", id))
			}
			if r.status == proof.Current {
				current[i] = slot
			}
		}
		return nil
	})
	if err != nil {
		return head, nil, err
	}
	// The set is the head's own and never changes, so the slow part needs no lock.
	for i, slot := range current {
		witness, err := set.Witness(slot, accumulator.ElementOf(ids[i]))
		if err != nil {
			return head, nil, l.halt(fmt.Errorf("current certificate %v is %w", ids[i], err))
		}
		proofs[i].Currency = (*proof.Currency)(&witness)
	}
	return head, proofs, nil
}

// ProveAbsence proves that a certificate is not current, in time linear in those that are.
func (l *Log) ProveAbsence(id proof.CertID) (head proof.SignedHead, absence proof.Absence, err error) {
	var set *accumulator.Set
	err = l.read(func(s *state) error {
		head, set = *s.head, s.set
		return nil
	})
	if err != nil {
		return head, absence, err
	}
	if absence, err = set.Absence(accumulator.ElementOf(id)); errors.Is(err, accumulator.ErrMember) {
		err = refusal.Errorf(refusal.Current, "certificate %v is current, so it has no proof of absence", id)
	}
	return head, absence, err
}

// List proves the first records of a range of the search tree, at most limit of them.
func (l *Log) List(r searchtree.Range, limit int) (head proof.SignedHead, listing proof.Listing, err error) {
	err = l.read(func(s *state) error {
		head, listing = *s.head, s.search.List(r, limit)
		return nil
	})
	return head, listing, err
}

// ProveExtension proves that the first entries under size second are those under size first.
func (l *Log) ProveExtension(first, second uint64) (proof.Extension, error) {
	return l.chronProof(first, second, func(s *state) ([]tlog.Hash, error) {
		if first == 0 {
			return nil, nil
		}
		return tlog.ProveTree(int64(second), int64(first), s)
	})
}

// ProveInclusion proves that an entry is in the tree of the given size.
func (l *Log) ProveInclusion(index, size uint64) (proof.Inclusion, error) {
	if index == size {
		return nil, refusal.Errorf(refusal.NotFound, "a tree of size %d has no entry %d", size, index)
	}
	return l.chronProof(index, size, func(s *state) ([]tlog.Hash, error) {
		return tlog.ProveRecord(int64(size), int64(index), s)
	})
}

func (l *Log) chronProof(position, size uint64, prove func(*state) ([]tlog.Hash, error)) (path [][32]byte, err error) {
	err = l.read(func(s *state) error {
		if size > s.size() {
			return refusal.Errorf(refusal.NotFound, "the log has %d entries, not %d", s.size(), size)
		} else if position > size {
			return refusal.Errorf(refusal.NotFound, "%d lies beyond a tree of size %d", position, size)
		}
		hashes, err := prove(s)
		for _, h := range hashes {
			path = append(path, h)
		}
		return err
	})
	return path, err
}

// FindLeaf returns the index of the entry with the given leaf hash.
func (l *Log) FindLeaf(hash [32]byte) (index uint64, err error) {
	err = l.read(func(s *state) error {
		i, ok := s.byLeafHash.Get(hash)
		if !ok {
			return refusal.Errorf(refusal.NotFound, "no entry has that leaf hash")
		}
		index = uint64(i)
		return nil
	})
	return index, err
}
