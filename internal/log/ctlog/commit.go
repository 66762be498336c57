package ctlog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	storeTimeout = 5 * time.Second
	maxHeartbeat = 5 * time.Second
	lockWait     = time.Second
)

// A committer turns one round of requests into a head that is signed, durable and published.
// Only the sequencer's goroutine uses it, so it has no lock.
type committer struct {
	store     store.Store
	shared    store.Shared // nil unless other replicas write to the store
	state     state.State
	entries   *EntryReader
	follower  *follower
	loader    *loader
	guard     *forkGuard
	health    *health
	clock     *clockGuard
	signer    signer
	heartbeat time.Duration // how often an idle log signs

	unsure  bool // a write failed, so the store may have a head that is not published
	loading bool // the last round only took the loader a step further
}

func newCommitter(cfg Config, health *health, clock *clockGuard, signer signer, entries *EntryReader) *committer {
	shared, _ := cfg.Store.(store.Shared)
	guard := newForkGuard(cfg, health)
	loader := newLoader(cfg.State, entries, guard, health)
	return &committer{
		store:     cfg.Store,
		shared:    shared,
		state:     cfg.State,
		entries:   entries,
		follower:  &follower{identity: cfg.Identity, store: cfg.Store, state: cfg.State, entries: entries, guard: guard, loader: loader, health: health},
		loader:    loader,
		guard:     guard,
		health:    health,
		clock:     clock,
		signer:    signer,
		heartbeat: min(maxHeartbeat, cfg.Identity.ValidFor()/10),
	}
}

// load brings the state up to the store, at a start.
func (c *committer) load(ctx context.Context) error {
	// The anchor is read first, since a replica may move it on while this one loads.
	if err := c.guard.loadAnchor(); err != nil {
		return err
	}

	err := errLoading
	for errors.Is(err, errLoading) || c.state.Err() != nil && c.health.haltReason() == nil {
		err = c.tendCache()
		if err == nil {
			err = c.reconcile(ctx)
		}
	}
	return err
}

// tendCache makes a checkpoint if one is due, or has a damaged cache rebuilt.
func (c *committer) tendCache() error {
	if damage := c.state.Err(); damage != nil {
		return c.loader.startOver(damage)
	}
	if err := c.state.SaveIfDue(); err != nil {
		return c.health.halt(err)
	}
	return nil
}

// canServeMeanwhile reports whether a replica that cannot sign yet may start all the same.
func (c *committer) canServeMeanwhile() bool {
	return c.shared != nil && c.state.Published().Head() != nil && c.health.haltReason() == nil
}

// hasBacklog reports whether there are entries to load, or certificates to expire, without waiting.
func (c *committer) hasBacklog() bool {
	return c.loading || c.health.ready() == nil && c.state.ExpiryDue(c.clock.Now())
}

// warnReplicas has a halted replica store its last head. If the store has lost that head the
// others stop too; if the trouble is this replica's alone, they go on.
func (c *committer) warnReplicas(ctx context.Context) {
	if head := c.state.Published().Head(); c.shared != nil && head != nil {
		c.guard.share(ctx, *head)
	}
}

// commit returns each request's result, which counts only if there is no error.
func (c *committer) commit(ctx context.Context, requests []*request) ([]error, error) {
	results, err := c.tryCommit(ctx, requests)
	c.loading = errors.Is(err, errLoading)
	return results, asRefusal(err)
}

// distrustIfHalted has the next start rebuild the cache, since the halt may have come of bad memory.
func (c *committer) distrustIfHalted() {
	if reason := c.health.haltReason(); reason != nil && !errors.Is(reason, store.ErrBroken) {
		c.state.Distrust()
	}
}

func (c *committer) tryCommit(ctx context.Context, requests []*request) ([]error, error) {
	if err := c.health.haltReason(); err != nil {
		c.distrustIfHalted()
		return nil, err
	}
	if err := c.tendCache(); err != nil {
		return nil, err
	}
	for _, r := range requests {
		if r.head != nil {
			c.guard.expect(*r.head)
		}
	}

	results := make([]error, len(requests))
	if !slices.ContainsFunc(requests, func(r *request) bool { return r.stage != nil }) {
		// With nothing to write, a replica can often do without the other replicas' lock.
		if err := c.follow(ctx); err != nil || !c.needsHead() {
			return results, err
		}
	}

	unlock := c.takeTurn(ctx)
	defer unlock()
	if err := c.follow(ctx); err != nil {
		return nil, err
	}
	b, err := c.begin(ctx)
	if err != nil {
		return nil, err
	}

	// A failed read looks like an unknown certificate, so no result counts after one.
	if err := cmp.Or(fill(ctx, b, requests, results), c.state.Err()); err != nil {
		b.draft.Rollback()
		return nil, err
	}
	if len(b.records) == 0 && b.err == nil && !b.mustSign && !c.needsHead() {
		return results, nil
	}
	if err := c.write(ctx, b); err != nil {
		b.draft.Rollback()
		return nil, err
	}
	return results, nil
}

// follow catches up with the store, if anything may have changed it behind the published state.
func (c *committer) follow(ctx context.Context) error {
	if c.shared == nil && !c.unsure && !c.guard.hasPending() && c.state.Published().Head() != nil {
		return nil
	}
	return c.reconcile(ctx)
}

// reconcile makes the published state the stored one, and checks that nothing signed is lost.
func (c *committer) reconcile(ctx context.Context) error {
	if err := c.guard.loadStored(ctx); err != nil {
		return err
	}
	if err := c.follower.catchUp(ctx); err != nil {
		return err
	}
	c.unsure = false
	published := c.state.Published()
	return c.guard.check(ctx, published, published.Head())
}

// needsHead reports whether the log should sign although nobody is writing. After trouble, only a
// new head shows that it is over.
func (c *committer) needsHead() bool {
	last := c.state.Published().Head()
	if last == nil || c.health.lastRoundFailed() {
		return true
	}
	now := c.clock.Now()
	age := now.Sub(last.Time)
	return age >= c.heartbeat || age < -maxClockLag || c.state.ExpiryDue(now)
}

// takeTurn waits a little for the other replicas. The lock only saves wasted work, so a holder
// that has stalled is not waited for, and an error is left for the next read to report.
func (c *committer) takeTurn(ctx context.Context) (unlock func()) {
	if c.shared != nil {
		ctx, cancel := context.WithTimeout(ctx, lockWait)
		defer cancel()
		if unlock, err := c.shared.Lock(ctx); err == nil {
			return unlock
		}
	}
	return func() {}
}

func (c *committer) begin(ctx context.Context) (*batch, error) {
	base := c.state.Published()
	if keeper, ok := c.store.(store.Timekeeper); ok {
		if err := c.clock.compareWith(ctx, keeper, base.Head(), c.health); err != nil {
			return nil, err
		}
	}
	now, headTime, err := c.clock.next(base.Head())
	if err != nil {
		return nil, err
	}
	return &batch{
		base:      base,
		draft:     c.state.Begin(),
		entries:   c.entries,
		health:    c.health,
		begun:     time.Now(),
		now:       now,
		time:      headTime,
		expiryDue: c.state.ExpiryDue,
		objects:   make(map[string][]byte),
	}, nil
}

// fill stages what is due to expire, and then the requests.
func fill(ctx context.Context, b *batch, requests []*request, results []error) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := b.expire(ctx); err != nil {
		return err
	}
	for i, r := range requests {
		switch {
		case r.stage == nil:
		case b.cost > maxBatchCost:
			results[i] = errNextBatch
		default:
			results[i] = r.stage(ctx, b)
		}
	}
	return nil
}

// write signs the batch, makes it durable and publishes it.
func (c *committer) write(ctx context.Context, b *batch) error {
	head, err := b.finish()
	if err != nil {
		return c.health.halt(err)
	}
	head, err = c.signer.signHead(head)
	if err != nil {
		return c.health.halt(err)
	}
	if err := c.health.haltReason(); err != nil { // staging, or a reader, may have found damage
		return err
	}

	stored := store.Batch{Head: head.Bytes(), Start: b.base.Size(), Entries: b.records, Objects: b.objects}
	if last := b.base.Head(); last != nil {
		stored.Previous = last.Bytes()
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	c.unsure = true
	if err := c.store.Append(ctx, stored); err != nil {
		return c.health.storeError(err)
	}
	if err := c.guard.saveAnchor(head); err != nil {
		return err
	}

	b.draft.Publish(head)
	c.unsure = false
	return nil
}
