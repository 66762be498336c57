package stapler

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/x509ext"
)

// A keeper fetches and keeps the staples of all certificates. It decides which certificates there
// are and when its parts work on them: a fetcher for each log, a collector for each committee,
// the store, the publisher and the upkeep.
type keeper struct {
	cfg     *Config
	tasks   *tasks
	revoked *revocations

	certs      *certTable
	logs       []*logState       // in the order of Config.Logs
	fetchers   []*fetcher        // likewise
	committees []*committeeState // in the order of Config.Committees
	collectors []*collector      // likewise
	store      *store
	publisher  *publisher
	upkeep     *upkeep

	reportFull sync.Once
}

func newKeeper(cfg *Config, tasks *tasks, revoked *revocations, health *storageHealth) *keeper {
	k := &keeper{cfg: cfg, tasks: tasks, revoked: revoked, certs: &certTable{seed: maphash.MakeSeed()}}
	for i := range cfg.Logs {
		k.logs = append(k.logs, newLogState(cfg, i))
	}
	for i := range cfg.Committees {
		committee := newCommitteeState(cfg, i, k.logs)
		k.committees = append(k.committees, committee)
		committee.log.committees = append(committee.log.committees, committee)
	}
	k.publisher = &publisher{cfg: cfg, tasks: tasks, logs: k.logs, committees: k.committees, revoked: revoked}
	k.store = &store{cfg: cfg, logs: k.logs, publisher: k.publisher, health: health, pending: newQueue()}
	for _, log := range k.logs {
		k.fetchers = append(k.fetchers, newFetcher(cfg, log, k.publisher, k.store))
	}
	for _, committee := range k.committees {
		c := &collector{
			cfg: cfg, tasks: tasks, committee: committee, certs: k.certs, publisher: k.publisher, store: k.store,
			routine: newQueue(), urgent: newQueue(),
		}
		k.collectors = append(k.collectors, c)
		f := k.fetchers[committee.log.index]
		f.collectors = append(f.collectors, c)
	}
	k.upkeep = &upkeep{cfg: cfg, tasks: tasks, certs: k.certs, logs: k.logs, collectors: k.collectors, store: k.store, publisher: k.publisher, revoked: revoked}
	return k
}

func (k *keeper) start() {
	ctx := k.tasks.ctx
	for _, f := range k.fetchers {
		k.tasks.spawn(func() { f.runRoutine(ctx, k.certs.all()) })
		k.tasks.spawn(func() { f.runUrgent(ctx) })
	}
	for _, c := range k.collectors {
		c.start()
	}
	k.tasks.spawn(func() { k.upkeep.run(ctx) })
	k.tasks.spawn(func() { k.store.run(ctx) })
}

// track returns the cert for a chain, and sets to work on one that is new. It returns nil if there
// is no room.
func (k *keeper) track(raw [][]byte) *cert {
	if c, taken := k.certs.find(raw); taken {
		return c
	}
	// A chain that passes through the Stapler twice must not count as new whenever its staple changes.
	if last := len(raw) - 1; last > 0 && x509ext.IsCarrier(raw[last]) {
		return k.track(raw[:last])
	}
	return k.admit(raw)
}

// add is track for a certificate that the server has just loaded. One that is known to be revoked
// has come back from the storage, and need not wait for the next round of upkeep.
func (k *keeper) add(raw [][]byte) *cert {
	c := k.track(raw)
	if c != nil && c.needsReplacing() {
		k.revoked.toReplace.push(c)
	}
	return c
}

func (k *keeper) admit(raw [][]byte) *cert {
	if k.certs.size() >= maxCerts {
		k.reportFull.Do(func() { k.cfg.Logger.Error("further certificates are served without a staple", "error", errFull) })
		return nil
	}
	c := newCert(k.cfg, identify(raw))
	if !c.ignored() {
		c.findIssuer(c.chain)
	}

	inserted := k.certs.insert(c)
	if !inserted {
		return k.track(raw) // another goroutine was first
	}
	k.store.schedule(c)
	for _, f := range k.fetchers {
		f.schedule(c)
	}
	return c
}

// update brings c's state and staples up to date with the clock.
func (k *keeper) update(c *cert) { k.publisher.update(c) }

// fetchUrgently puts c ahead of the routine work, for the sake of a waiting handshake. It returns
// when c has a staple, when none is to be had soon, or after Config.Wait.
func (k *keeper) fetchUrgently(c *cert) {
	if !c.stored.isLoaded() {
		k.tasks.spawn(func() { k.store.sync(k.tasks.ctx, c) })
	}
	for _, f := range k.fetchers {
		f.prioritize(c)
		f.scheduleCosigning(c)
	}
	if k.cfg.Wait < 0 {
		return
	}

	timeout := time.NewTimer(k.cfg.Wait)
	defer timeout.Stop()
	for k.publisher.worthWaiting(c) {
		select {
		case <-c.published.changed:
		case <-k.tasks.ctx.Done():
			return
		case <-timeout.C:
			k.giveUp(c)
			return
		}
	}
}

// giveUp counts the logs that kept a handshake waiting as down, and the committees as late, so that
// they delay no other.
func (k *keeper) giveUp(c *cert) {
	for _, log := range k.logs {
		if c.slot(log.index).awaitsAnswer(k.cfg.Now()) && log.failure() == nil {
			log.markDown(fmt.Errorf("no staple within %v", k.cfg.Wait))
		}
	}
	for _, collector := range k.collectors {
		committee := collector.committee
		sl := c.slot(committee.log.index)
		if sl.valid(k.cfg.Now()) && c.ballot(committee.index).answered != sl.proofs {
			collector.stopWaiting(committee.markLate)
		}
	}
	k.publisher.publishNow(c)
}

// refresh does all the periodic work at once. It calls after for each certificate that is done.
func (k *keeper) refresh(ctx context.Context, after func(context.Context, *cert) error) error {
	k.upkeep.forgetUnserved()
	certs := slices.Collect(k.certs.all())

	errs := make([]error, len(k.fetchers))
	var wg sync.WaitGroup
	for i, f := range k.fetchers {
		wg.Go(func() { errs[i] = f.fetchAll(ctx, certs) })
	}
	wg.Wait()

	for _, c := range certs {
		k.store.sync(ctx, c)
		k.publisher.update(c)
		errs = append(errs, after(ctx, c))
	}
	k.upkeep.sweepStorage(ctx)
	return errors.Join(errs...)
}

// flush saves the staples that were not yet stored when the background work stopped.
func (k *keeper) flush() {
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	for c := range k.certs.all() {
		k.store.save(ctx, c)
	}
}

// storeWith makes magic's storage the default.
func (k *keeper) storeWith(magic *certmagic.Config) { k.store.managed.Store(magic) }

func (k *keeper) statuses() (all []Status) {
	for c := range k.certs.all() {
		k.publisher.update(c)
		all = append(all, k.publisher.status(c))
	}
	return all
}

func (k *keeper) logStatuses() []LogStatus {
	all := make([]LogStatus, len(k.logs))
	for i, log := range k.logs {
		h := log.currentHealth()
		all[i] = LogStatus{Log: log.identity, Err: h.err, Failures: h.failures}
	}
	return all
}

func (k *keeper) committeeStatuses() (all []CommitteeStatus) {
	for _, committee := range k.committees {
		all = append(all, committee.status())
	}
	return all
}
