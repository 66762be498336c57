package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// expiryGrace is how long past its last moment a certificate may stay current.
const expiryGrace = time.Hour

// A Config describes a replay. All but Refetch and Meet are required.
type Config struct {
	Log   *proof.Log
	Cache *Cache
	Blobs Blobs // is called from several goroutines

	// Refetch gets an entry's extra data again before a fault is found with it. No hash covers that
	// data, so it may have been spoiled on the way. It is called from several goroutines.
	Refetch func(ctx context.Context, index uint64) ([]byte, error)

	// Meet is shown each sound chain before its entry is applied. It is called from several goroutines.
	// After an error, the entry counts as unread.
	Meet func(Entry, chain.Chain) error
}

// A Replayer holds the state that a log's first entries lead to. It is for one goroutine.
//
// It finds no fault, and passes no entry, on the strength of a cache that has failed. It returns
// Err instead, and must then be Reset and given the leaves again.
type Replayer struct {
	log     proof.LogID
	checker *checker
	cache   *Cache

	size        uint64
	last        *entry.Leaf
	lastExpired expiry
	tree        *searchtree.Tree
	certs       *certTable
	unsaved     int // entries and names since the last checkpoint
}

// An expiry is the time of an entry that records one, and the end of its certificate.
type expiry struct {
	RecordedMilli int64
	NotAfter      int64 // Unix seconds
	Exists        bool
}

// New returns the state of an empty log. Unless the cache is new, call Load or Reset next.
func New(cfg Config) *Replayer {
	r := &Replayer{log: cfg.Log.ID(), cache: cfg.Cache}
	r.checker = &checker{
		key:         must(accumulator.ParsePublicKey(cfg.Log.AccumulatorKey())),
		chains:      newChainChecker(),
		meet:        cfg.Meet,
		authorities: NewAuthorities(cfg.Blobs),
		refetch:     cfg.Refetch,
	}
	r.start(0, Origin(), searchtree.Saved{})
	return r
}

// Size returns the number of entries applied.
func (r *Replayer) Size() uint64 { return r.size }

// Search returns the search tree, which is valid until the next entry is applied.
func (r *Replayer) Search() *searchtree.View { return &r.tree.View }

// Status returns a certificate's status after the entries applied and, unless that is Unknown, the
// index of the first entry about it.
func (r *Replayer) Status(id proof.CertID) (status proof.Status, first uint64, err error) {
	found := r.certs.get(id)
	if err := r.Err(); err != nil {
		return proof.Unknown, 0, err
	}
	return found.status, found.first, nil
}

// CheckStatus compares what Status said of a certificate, and its first entry, with the search tree.
// Only checksums cover the index behind Status, but the log has signed the tree's root. An error is Err.
func (r *Replayer) CheckStatus(id proof.CertID, first Entry, status proof.Status) error {
	key := first.Facts.Names[0].Key(id)
	path, _ := r.tree.Path(key)
	value, err := searchtree.VerifyPath(r.last.SearchRoot, key, path)
	if err != nil || first.ID != id || proof.Status(value.Status) != status {
		r.cache.Distrust(fmt.Errorf("its index and its search tree disagree on certificate %v", id))
	}
	return r.Err()
}

// Check returns the pages of source, which follow the entries applied, ready for Apply. It reads
// and checks the next ones, on all cores, while the caller applies one.
func (r *Replayer) Check(ctx context.Context, source Source) iter.Seq2[*CheckedPage, error] {
	return r.checker.checkPages(ctx, r.last.Accumulator, source)
}

// Apply applies the next page, up to the first entry that breaks RuleState or RuleBlockedKey. It
// returns the faults in order, that one last. An error means that something could not be read.
// Unless it is Err, nothing has been applied.
func (r *Replayer) Apply(page *CheckedPage) ([]*Fault, error) {
	plans, stop := r.plan(page)
	plans, stop = r.checkSteps(plans, stop)
	if err := cmp.Or(r.Err(), page.firstUnread(len(plans))); err != nil {
		return nil, err
	}

	var faults []*Fault
	for i, p := range plans {
		faults = append(faults, p.faults...)
		if fault := r.apply(p); fault != nil {
			stop = fault
			r.redo(plans[:i])
			break
		}
	}
	r.tree.Commit()

	if err := r.Err(); err != nil {
		return nil, err
	}
	if stop != nil {
		faults = append(faults, stop)
	}
	return faults, nil
}

// Restore applies leaves that Apply has passed before, without the slow checks. After an error the
// caller must Reset.
func (r *Replayer) Restore(leaves [][]byte) error {
	plans, stop := r.plan(parsePage(Page{Start: r.size, Leaves: leaves}))
	if stop != nil {
		return cmp.Or(r.Err(), error(stop))
	}
	for _, p := range plans {
		if err := r.updateTree(p); err != nil {
			return cmp.Or(r.Err(), error(stateFault(p.Index, err)))
		}
		r.record(p)
	}

	r.tree.Commit()
	if r.tree.Root() != r.last.SearchRoot {
		return cmp.Or(r.Err(), error(stateFault(r.last.Index, ErrSearchRoot)))
	}
	return r.Err()
}

// A plan is an entry with the effect that it must have.
type plan struct {
	*checkedEntry
	Effect
	before, after row
}

// plan works out the effects of a page's entries, up to the first that can have none.
func (r *Replayer) plan(page *CheckedPage) ([]plan, *Fault) {
	if page.Start != r.size {
		panic(fmt.Sprintf("a page from entry %d on follows %d entries", page.Start, r.size))
	}
	stored := make([]row, len(page.entries))
	onAllCores(len(stored), func(i int) bool {
		stored[i] = r.certs.get(page.entries[i].ID)
		return true
	})

	plans := make([]plan, 0, len(page.entries))
	changed := make(map[proof.CertID]row, len(page.entries))
	previous := r.last
	for i := range page.entries {
		e := &page.entries[i]
		before, ok := changed[e.ID]
		if !ok {
			before = stored[i]
		}
		effect, err := e.Follow(previous, before.status)
		if err != nil {
			return plans, stateFault(e.Index, err)
		}

		after := before.after(e, effect.Status)
		plans = append(plans, plan{checkedEntry: e, Effect: effect, before: before, after: after})
		changed[e.ID] = after
		previous = e.Leaf
	}
	return plans, page.malformed
}

// checkSteps cuts plans short at the first wrong accumulator value. It verifies only those steps
// that Check has not.
func (r *Replayer) checkSteps(plans []plan, stop *Fault) ([]plan, *Fault) {
	before := r.last.Accumulator
	for i, p := range plans {
		if p.Step != nil && (p.verified == nil || *p.verified != *p.Step) {
			if _, err := r.checker.key.VerifySteps(before, []accumulator.Step{*p.Step}); err != nil {
				return plans[:i], stateFault(p.Index, ErrStep)
			}
		}
		before = p.Accumulator
	}
	return plans, stop
}

// apply makes the change that p plans. After a fault, only the tree may have changed.
func (r *Replayer) apply(p plan) *Fault {
	if other, conflict := r.certs.keyConflict(p); conflict {
		return &Fault{Index: p.Index, Rule: RuleBlockedKey, Other: other,
			Err: fmt.Errorf("with entry %d, it leaves a certificate current although its key is blocked", other)}
	}
	if err := r.updateTree(p); err != nil {
		return stateFault(p.Index, err)
	}
	if r.tree.Root() != p.SearchRoot {
		return stateFault(p.Index, ErrSearchRoot)
	}
	r.record(p)
	return nil
}

// redo leaves in the tree only the changes of the plans before a fault. The tree is committed once
// for each page, since a commit has the next change copy all that it touches.
func (r *Replayer) redo(plans []plan) {
	r.tree.Rollback()
	for _, p := range plans {
		if err := r.updateTree(p); err != nil {
			r.cache.Distrust(err) // it has worked before
			return
		}
	}
}

func (r *Replayer) updateTree(p plan) error {
	if p.Value == nil {
		return nil
	}
	for i, key := range p.keys {
		isNew, err := r.tree.Set(key, *p.Value)
		if errors.Is(err, searchtree.ErrDamaged) {
			r.cache.Distrust(err)
		}
		if err != nil {
			return err
		}
		// No hash covers the index, and a row that it has lost would let a log issue a revoked certificate again.
		if i == 0 && !isNew && p.before.status == proof.Unknown {
			r.cache.Distrust(fmt.Errorf("its index lacks certificate %v, which its search tree has", p.ID))
		}
	}
	return nil
}

func (r *Replayer) record(p plan) {
	r.certs.record(p)
	if p.Event == entry.Expired {
		r.lastExpired = expiry{RecordedMilli: p.Time.UnixMilli(), NotAfter: p.Facts.NotAfter.Unix(), Exists: true}
	}
	r.last = p.Leaf
	r.size++
	r.unsaved += 1 + len(p.keys)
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
// the entries applied. An error is Err.
func (r *Replayer) CheckExpiries(head proof.SignedHead) (*Fault, error) {
	deadline := head.Time.Add(-expiryGrace).Unix()
	// After an outage the log works off the expiries over several heads, soonest first. So if this
	// head recorded an expiry, only the certificates that ended before that one are overdue.
	if e := r.lastExpired; e.Exists && e.RecordedMilli == head.Time.UnixMilli() {
		deadline = min(deadline, e.NotAfter)
	}

	first, notAfter, overdue := r.certs.currentPast(deadline)
	if err := r.Err(); err != nil || !overdue {
		return nil, err
	}
	return stateFault(first, fmt.Errorf("its certificate ended at %s, but is still current at %s",
		time.Unix(notAfter, 0).UTC().Format(time.RFC3339), head.Time.Format(time.RFC3339))), nil
}
