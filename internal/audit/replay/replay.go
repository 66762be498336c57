package replay

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/slab"
	"github.com/ctstaple/ctstaple/proof"
)

// expiryGrace is how long past its last moment a certificate may stay current.
const expiryGrace = time.Hour

// A row is what is remembered of one certificate.
type row struct {
	id       proof.CertID
	key      entry.Digest
	notAfter int64  // Unix seconds
	first    uint64 // entry
	sameKey  int32  // the row before with this key, or -1
	status   proof.Status
}

// A Replayer holds the state that a log's first entries lead to. It is for one goroutine.
type Replayer struct {
	// Refetch, if set, gets an entry's extra data again before a fault is found with it. No hash
	// covers that data, so it may have been spoiled on the way.
	Refetch func(ctx context.Context, index uint64) ([]byte, error)

	key         *accumulator.PublicKey
	authorities *Authorities
	issuers     map[entry.Digest]chain.Chain

	size        uint64
	last        *entry.Leaf
	lastExpired Entry
	tree        searchtree.Tree
	rows        slab.Slab[row]
	byID, byKey *slab.Index
	blocked     map[entry.Digest]uint64 // the entry that blocked each key
}

// New returns the state of an empty log.
func New(log *proof.Log, blobs Blobs) *Replayer {
	r := &Replayer{
		key: must(accumulator.ParsePublicKey(log.AccumulatorKey())), authorities: NewAuthorities(blobs),
		issuers: make(map[entry.Digest]chain.Chain), last: Origin(), blocked: make(map[entry.Digest]uint64),
	}
	r.byID = slab.NewIndex(func(i int) *[32]byte { return (*[32]byte)(&r.rows.At(i).id) })
	r.byKey = slab.NewIndex(func(i int) *[32]byte { return &r.rows.At(i).key })
	return r
}

// Size returns the number of entries applied.
func (r *Replayer) Size() uint64 { return r.size }

// Search returns the search tree, which is valid until the next entry is applied.
func (r *Replayer) Search() *searchtree.View { return &r.tree.View }

// First returns the index of the first entry about a certificate.
func (r *Replayer) First(id proof.CertID) (index uint64, ok bool) {
	if i, ok := r.byID.Get(id); ok {
		return r.rows.At(i).first, true
	}
	return 0, false
}

func (r *Replayer) status(id proof.CertID) proof.Status {
	if i, ok := r.byID.Get(id); ok {
		return r.rows.At(i).status
	}
	return proof.Unknown
}

// Apply checks the next entries, given as leaves and their extra data, and applies them up to the
// first that breaks RuleState or RuleBlockedKey. It returns the faults in order, that one last.
// After an error, which means that something could not be read, nothing has been applied.
func (r *Replayer) Apply(ctx context.Context, leaves, extras [][]byte) ([]*Fault, error) {
	plans, stop := r.plan(leaves)
	plans, stop = r.checkSteps(plans, stop)
	found := make([][]*Fault, len(plans))
	for i, p := range plans {
		var err error
		if found[i], err = r.checkOrigin(ctx, p.Entry, extras[i]); err != nil {
			return nil, fmt.Errorf("entry %d: %w", p.Index, err)
		}
	}
	var faults []*Fault
	for i, p := range plans {
		faults = append(faults, found[i]...)
		if fault := r.apply(p); fault != nil {
			return append(faults, fault), nil
		}
	}
	if stop != nil {
		faults = append(faults, stop)
	}
	return faults, nil
}

// Restore applies leaves that Apply has passed before, without the slow checks.
func (r *Replayer) Restore(leaves [][]byte) error {
	plans, stop := r.plan(leaves)
	if stop != nil {
		return stop
	}
	for _, p := range plans {
		if err := r.update(p); err != nil {
			return &Fault{Index: p.Index, Rule: RuleState, Err: err}
		}
		r.record(p)
	}
	if r.tree.Commit(); r.tree.Root() != r.last.SearchRoot {
		return &Fault{Index: r.last.Index, Rule: RuleState, Err: ErrSearchRoot}
	}
	return nil
}

// A plan is an entry with the effect that it must have.
type plan struct {
	Entry
	Effect
}

// plan works out the effects of leaves, up to the first that can have none.
func (r *Replayer) plan(leaves [][]byte) (plans []plan, _ *Fault) {
	previous, statuses := r.last, make(map[proof.CertID]proof.Status)
	for i, b := range leaves {
		index := r.size + uint64(i)
		e, err := Parse(index, b)
		if err != nil {
			return plans, &Fault{Index: index, Rule: RuleState, Err: err}
		}
		before, ok := statuses[e.ID]
		if !ok {
			before = r.status(e.ID)
		}
		effect, err := e.Follow(previous, before)
		if err != nil {
			return plans, &Fault{Index: index, Rule: RuleState, Err: err}
		}
		plans, previous, statuses[e.ID] = append(plans, plan{e, effect}), e.Leaf, effect.Status
	}
	return plans, nil
}

// checkSteps cuts plans short at the first wrong accumulator value.
func (r *Replayer) checkSteps(plans []plan, stop *Fault) ([]plan, *Fault) {
	var steps []accumulator.Step
	var owners []int
	for i, p := range plans {
		if p.Step != nil {
			steps, owners = append(steps, *p.Step), append(owners, i)
		}
	}
	if n, err := r.key.VerifySteps(r.last.Accumulator, steps); err != nil {
		return plans[:owners[n]], &Fault{Index: plans[owners[n]].Index, Rule: RuleState, Err: ErrStep}
	}
	return plans, stop
}

// checkOrigin checks an entry's chain and its authority.
func (r *Replayer) checkOrigin(ctx context.Context, e Entry, extra []byte) (faults []*Fault, _ error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	err := r.checkChain(e, extra)
	if err != nil && r.Refetch != nil {
		if extra, err = r.Refetch(ctx, e.Index); err != nil {
			return nil, err
		}
		err = r.checkChain(e, extra)
	}
	if err != nil {
		faults = append(faults, &Fault{Index: e.Index, Rule: RuleChain, Err: err})
	}
	err = r.authorities.Check(ctx, e)
	if errors.Is(err, ErrNoAuthority) || errors.Is(err, ErrUnjudged) || errors.Is(err, ErrWithheld) {
		return append(faults, &Fault{Index: e.Index, Rule: RuleAuthority, Err: err}), nil
	}
	return faults, err
}

func (r *Replayer) apply(p plan) *Fault {
	if other, conflict := r.keyConflict(p); conflict {
		return &Fault{Index: p.Index, Rule: RuleBlockedKey, Other: other,
			Err: fmt.Errorf("with entry %d, it leaves a certificate current although its key is blocked", other)}
	}
	err := r.update(p)
	if err == nil && r.tree.Root() != p.SearchRoot {
		err = ErrSearchRoot
	}
	if err != nil {
		r.tree.Rollback()
		return &Fault{Index: p.Index, Rule: RuleState, Err: err}
	}
	r.tree.Commit()
	r.record(p)
	return nil
}

func (r *Replayer) keyConflict(p plan) (other uint64, conflict bool) {
	key := sha256.Sum256(p.Facts.SPKI)
	if p.Status == proof.Current {
		other, conflict = r.blocked[key]
		return other, conflict
	}
	if p.Event == entry.KeyBlocked {
		for i, _ := r.byKey.Get(key); i >= 0; i = int(r.rows.At(i).sameKey) {
			if row := r.rows.At(i); row.status == proof.Current {
				return row.first, true
			}
		}
	}
	return 0, false
}

func (r *Replayer) update(p plan) error {
	if p.Value == nil {
		return nil
	}
	for _, key := range p.Keys() {
		if _, err := r.tree.Set(key, *p.Value); err != nil {
			return err
		}
	}
	return nil
}

func (r *Replayer) record(p plan) {
	key := sha256.Sum256(p.Facts.SPKI)
	i, known := r.byID.Get(p.ID)
	if !known {
		sameKey, _ := r.byKey.Get(key)
		i = r.rows.Append(row{id: p.ID, key: key, notAfter: p.Facts.NotAfter.Unix(), first: p.Index, sameKey: int32(sameKey)})
		r.byID.Put(i)
		r.byKey.Put(i)
	}
	r.rows.At(i).status = p.Status
	if p.Event == entry.KeyBlocked {
		r.blocked[key] = p.Index
	}
	if p.Event == entry.Expired {
		r.lastExpired = p.Entry
	}
	r.size, r.last = r.size+1, p.Leaf
}

// ProveUpdates returns a proof of update for each key of the next entry, each against the tree
// that the ones before leave. The state stays as it is.
func (r *Replayer) ProveUpdates(e Entry) (proofs [][]byte) {
	defer r.tree.Rollback()
	// Whoever checks the proofs has only the tree to learn the status from.
	keys := e.Keys()
	old, _, _ := searchtree.VerifyUpdate(r.tree.Root(), keys[0], searchtree.Value{}, r.tree.ProveUpdate(keys[0]))
	effect, err := e.Follow(r.last, proof.Status(old.Status))
	for _, key := range keys {
		if proofs = append(proofs, r.tree.ProveUpdate(key)); err != nil || effect.Value == nil {
			break
		}
		_, err = r.tree.Set(key, *effect.Value)
	}
	return proofs
}

// CheckExpiries checks that no certificate is current long past its end, under a head of exactly
// the entries applied. It takes time linear in the number of certificates.
func (r *Replayer) CheckExpiries(head proof.SignedHead) *Fault {
	deadline := head.Time.Add(-expiryGrace).Unix()
	// After an outage the log works off the expiries over several heads, soonest first.
	if e := r.lastExpired; e.Leaf != nil && e.Time.Equal(head.Time) {
		deadline = min(deadline, e.Facts.NotAfter.Unix())
	}
	for i := range r.rows.Len() {
		if row := r.rows.At(i); row.status == proof.Current && row.notAfter < deadline {
			return &Fault{Index: row.first, Rule: RuleState, Err: fmt.Errorf("its certificate ended at %s, but is still current at %s",
				time.Unix(row.notAfter, 0).UTC().Format(time.RFC3339), head.Time.Format(time.RFC3339))}
		}
	}
	return nil
}
