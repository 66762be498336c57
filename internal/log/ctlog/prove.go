package ctlog

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// A Prover makes proofs from the published state. It never waits for the store or the sequencer.
type Prover struct {
	published published
	health    *health
	signer    signer

	recent          recentCache
	longestValidity time.Duration // that the log's heads have ever had
}

// Head returns the latest head.
func (p *Prover) Head() (proof.SignedHead, error) { return p.published.head() }

// TreeHead returns the latest head with its RFC 6962 tree head signature.
func (p *Prover) TreeHead() (proof.SignedHead, []byte, error) {
	head, err := p.Head()
	if err != nil {
		return head, nil, err
	}
	signature, err := p.signer.signTreeHead(head)
	return head, signature, err
}

// Proofs is what the log can show for one certificate.
type Proofs struct {
	Presence proof.Presence  // nil if it is unknown
	Currency *proof.Currency // nil unless it is current
}

// Prove returns the proofs of presence and currency of each certificate, all under one head.
func (p *Prover) Prove(ids []proof.CertID) (head proof.SignedHead, proofs []Proofs, err error) {
	var set *accumulator.Set
	current := make(map[int]int) // slots, by position in ids
	proofs = make([]Proofs, len(ids))
	err = p.published.read(func(v state.View) error {
		head = *v.Head()
		set = v.Accumulator()
		for i, id := range ids {
			status, slot, path := v.Presence(id)
			if status == proof.Unknown {
				continue
			}
			proofs[i].Presence = path
			if path == nil {
				return p.health.halt(fmt.Errorf("certificate %v is missing from the search tree", id))
			}
			if status == proof.Current {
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
		if errors.Is(err, accumulator.ErrDamaged) {
			return head, nil, p.health.haltNow(fmt.Errorf("the memory is damaged: %w", err))
		}
		if err != nil {
			return head, nil, p.health.halt(fmt.Errorf("current certificate %v is %w", ids[i], err))
		}
		proofs[i].Currency = (*proof.Currency)(&witness)
	}
	return head, proofs, nil
}

// ProveAbsence proves that a certificate is not current, in time linear in those that are.
func (p *Prover) ProveAbsence(id proof.CertID) (head proof.SignedHead, absence proof.Absence, err error) {
	var set *accumulator.Set
	err = p.published.read(func(v state.View) error {
		head = *v.Head()
		set = v.Accumulator()
		return nil
	})
	if err != nil {
		return head, absence, err
	}

	absence, err = set.Absence(accumulator.ElementOf(id))
	switch {
	case errors.Is(err, accumulator.ErrMember):
		err = refusal.Errorf(refusal.Current, "certificate %v is current, so it has no proof of absence", id)
	case errors.Is(err, accumulator.ErrDamaged):
		err = p.health.haltNow(fmt.Errorf("the memory is damaged: %w", err))
	}
	return head, absence, err
}

// List proves the first records of a range of the search tree, at most limit of them.
func (p *Prover) List(r searchtree.Range, limit int) (head proof.SignedHead, listing proof.Listing, err error) {
	err = p.published.read(func(v state.View) error {
		head = *v.Head()
		listing = v.Search(r, limit)
		return nil
	})
	return head, listing, err
}

// ProveExtension proves that the first entries under size second are those under size first.
func (p *Prover) ProveExtension(first, second uint64) (proof.Extension, error) {
	return p.chronProof(first, second, func(tree tlog.HashReader) ([]tlog.Hash, error) {
		if first == 0 {
			return nil, nil
		}
		return tlog.ProveTree(int64(second), int64(first), tree)
	})
}

// ProveInclusion proves that an entry is in the tree of the given size.
func (p *Prover) ProveInclusion(index, size uint64) (proof.Inclusion, error) {
	if index == size {
		return nil, refusal.Errorf(refusal.NotFound, "a tree of size %d has no entry %d", size, index)
	}
	return p.chronProof(index, size, func(tree tlog.HashReader) ([]tlog.Hash, error) {
		return tlog.ProveRecord(int64(size), int64(index), tree)
	})
}

func (p *Prover) chronProof(position, size uint64, prove func(tlog.HashReader) ([]tlog.Hash, error)) (path [][32]byte, err error) {
	err = p.published.read(func(v state.View) error {
		if size > v.Size() {
			return refusal.Errorf(refusal.NotFound, "the log has %d entries, not %d", v.Size(), size)
		}
		if position > size {
			return refusal.Errorf(refusal.NotFound, "%d lies beyond a tree of size %d", position, size)
		}
		hashes, err := prove(v)
		for _, h := range hashes {
			path = append(path, h)
		}
		return err
	})
	return path, err
}

// FindLeaf returns the index of the entry with the given leaf hash.
func (p *Prover) FindLeaf(hash [32]byte) (index uint64, err error) {
	err = p.published.read(func(v state.View) error {
		found, ok := v.FindLeaf(hash)
		if !ok {
			return refusal.Errorf(refusal.NotFound, "no entry has that leaf hash")
		}
		index = found
		return nil
	})
	return index, err
}
