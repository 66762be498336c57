package replay

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// expiryGrace is how long past its last moment a certificate may stay current.
const expiryGrace = time.Hour

// A Replayer holds the state that a log's first entries lead to. It is for one goroutine.
type Replayer struct {
	// Refetch, if set, gets an entry's extra data again before a fault is found with it. No hash
	// covers that data, so it may have been spoiled on the way.
	Refetch func(ctx context.Context, index uint64) ([]byte, error)

	key         *accumulator.PublicKey
	authorities *Authorities
	chains      chainChecker

	size        uint64
	last        *entry.Leaf
	lastExpired Entry
	tree        searchtree.Tree
	certs       *certTable
}

// New returns the state of an empty log.
func New(log *proof.Log, blobs Blobs) *Replayer {
	return &Replayer{
		key:         must(accumulator.ParsePublicKey(log.AccumulatorKey())),
		authorities: NewAuthorities(blobs),
		chains:      make(chainChecker),
		last:        Origin(),
		certs:       newCertTable(),
	}
}

// Size returns the number of entries applied.
func (r *Replayer) Size() uint64 { return r.size }

// Search returns the search tree, which is valid until the next entry is applied.
func (r *Replayer) Search() *searchtree.View { return &r.tree.View }

// First returns the index of the first entry about a certificate.
func (r *Replayer) First(id proof.CertID) (index uint64, ok bool) { return r.certs.first(id) }

// Status returns a certificate's status after the entries applied and, unless that is Unknown, the
// index of the first entry about it.
func (r *Replayer) Status(id proof.CertID) (status proof.Status, first uint64, err error) {
	first, _ = r.certs.first(id)
	return r.certs.status(id), first, nil
}

// Apply checks the next entries, given as leaves and their extra data, and applies them up to the
// first that breaks RuleState or RuleBlockedKey. It returns the faults in order, that one last.
// After an error, which means that something could not be read, nothing has been applied.
func (r *Replayer) Apply(ctx context.Context, leaves, extras [][]byte) ([]*Fault, error) {
	plans, stop := r.plan(leaves)
	plans, stop = r.checkSteps(plans, stop)

	// All that can fail to be read comes before the first change.
	found := make([][]*Fault, len(plans))
	for i, p := range plans {
		faults, err := r.checkChainAndAuthority(ctx, p.Entry, extras[i])
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", p.Index, err)
		}
		found[i] = faults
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
		if err := r.updateTree(p); err != nil {
			return stateFault(p.Index, err)
		}
		r.record(p)
	}

	r.tree.Commit()
	if r.tree.Root() != r.last.SearchRoot {
		return stateFault(r.last.Index, ErrSearchRoot)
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
	previous := r.last
	statuses := make(map[proof.CertID]proof.Status) // as these leaves have changed them
	for i, b := range leaves {
		index := r.size + uint64(i)
		e, err := Parse(index, b)
		if err != nil {
			return plans, stateFault(index, err)
		}
		before, ok := statuses[e.ID]
		if !ok {
			before = r.certs.status(e.ID)
		}
		effect, err := e.Follow(previous, before)
		if err != nil {
			return plans, stateFault(index, err)
		}

		plans = append(plans, plan{Entry: e, Effect: effect})
		previous = e.Leaf
		statuses[e.ID] = effect.Status
	}
	return plans, nil
}

// checkSteps cuts plans short at the first wrong accumulator value.
func (r *Replayer) checkSteps(plans []plan, stop *Fault) ([]plan, *Fault) {
	var steps []accumulator.Step
	var owners []int // for each step, the index of its plan
	for i, p := range plans {
		if p.Step != nil {
			steps = append(steps, *p.Step)
			owners = append(owners, i)
		}
	}
	if n, err := r.key.VerifySteps(r.last.Accumulator, steps); err != nil {
		return plans[:owners[n]], stateFault(plans[owners[n]].Index, ErrStep)
	}
	return plans, stop
}

// checkChainAndAuthority checks the two rules whose breach does not stop the replay.
func (r *Replayer) checkChainAndAuthority(ctx context.Context, e Entry, extra []byte) (faults []*Fault, _ error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	err := r.chains.check(e, extra)
	if err != nil && r.Refetch != nil {
		extra, err = r.Refetch(ctx, e.Index)
		if err != nil {
			return nil, err
		}
		err = r.chains.check(e, extra)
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

// apply makes the change that p plans, or returns the fault and changes nothing.
func (r *Replayer) apply(p plan) *Fault {
	if other, conflict := r.certs.keyConflict(p); conflict {
		return &Fault{Index: p.Index, Rule: RuleBlockedKey, Other: other,
			Err: fmt.Errorf("with entry %d, it leaves a certificate current although its key is blocked", other)}
	}

	err := r.updateTree(p)
	if err == nil && r.tree.Root() != p.SearchRoot {
		err = ErrSearchRoot
	}
	if err != nil {
		r.tree.Rollback()
		return stateFault(p.Index, err)
	}

	r.tree.Commit()
	r.record(p)
	return nil
}

func (r *Replayer) updateTree(p plan) error {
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
	r.certs.record(p)
	if p.Event == entry.Expired {
		r.lastExpired = p.Entry
	}
	r.last = p.Leaf
	r.size++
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
		proofs = append(proofs, r.tree.ProveUpdate(key))
		if err != nil || effect.Value == nil {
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
	// After an outage the log works off the expiries over several heads, soonest first. So if this
	// head recorded an expiry, only the certificates that ended before that one are overdue.
	if e := r.lastExpired; e.Leaf != nil && e.Time.Equal(head.Time) {
		deadline = min(deadline, e.Facts.NotAfter.Unix())
	}

	overdue := r.certs.currentPast(deadline)
	if overdue == nil {
		return nil
	}
	return stateFault(overdue.first, fmt.Errorf("its certificate ended at %s, but is still current at %s",
		time.Unix(overdue.notAfter, 0).UTC().Format(time.RFC3339), head.Time.Format(time.RFC3339)))
}
