package stapler

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// storedHeadWait is how long the first fetch waits for the storage. A stored head lets the client
// notice a log that has gone back on its history since the restart.
const storedHeadWait = 500 * time.Millisecond

// A fetcher decides when one log is asked, so that no log waits for another. It has two queues,
// each with one batch in flight: routine, and urgent for certificates that a handshake waits for.
type fetcher struct {
	cfg        *Config
	log        *logState
	submitter  *submitter
	publisher  *publisher
	store      *store
	collectors []*collector // of the log's committees

	routine, urgent *queue
}

func newFetcher(cfg *Config, log *logState, publisher *publisher, store *store) *fetcher {
	return &fetcher{
		cfg:       cfg,
		log:       log,
		submitter: &submitter{cfg: cfg, log: log},
		publisher: publisher,
		store:     store,
		routine:   newQueue(),
		urgent:    newQueue(),
	}
}

func (f *fetcher) schedule(c *cert) { f.routine.push(c) }

func (f *fetcher) scheduleCosigning(certs ...*cert) {
	for _, k := range f.collectors {
		k.schedule(certs...)
	}
}

// prioritize moves c to the urgent queue, unless the log is down or the first fetch of c is under way.
func (f *fetcher) prioritize(c *cert) {
	sl := c.slot(f.log.index)
	if f.log.failure() != nil || !sl.awaitsAnswer(f.cfg.Now()) {
		return
	}
	wasQueued := f.routine.remove(c)
	if wasQueued || sl.proofs != nil {
		f.urgent.push(c)
	}
}

// runRoutine works through the routine queue, and puts all the certificates in it at each interval.
func (f *fetcher) runRoutine(ctx context.Context, all iter.Seq[*cert]) {
	nextRound := time.Now().Add(jitter(f.log.interval))
	for ctx.Err() == nil {
		if !time.Now().Before(nextRound) {
			f.routine.push(slices.Collect(all)...)
			nextRound = time.Now().Add(jitter(f.log.interval))
		}

		untilRound, cancel := context.WithDeadline(ctx, nextRound)
		if pause := f.log.backoffLeft(); pause > 0 {
			sleep(untilRound, pause)
		} else {
			f.attempt(ctx, f.routine.next(untilRound, api.MaxBatch))
		}
		cancel()
	}
}

func (f *fetcher) runUrgent(ctx context.Context) {
	for ctx.Err() == nil {
		f.attempt(ctx, f.urgent.next(ctx, api.MaxBatch))
	}
}

// attempt fetches a batch unless the log is to be left alone, and queues again what is left over.
func (f *fetcher) attempt(ctx context.Context, batch []*cert) {
	if len(batch) == 0 {
		return
	}
	left := batch
	if f.log.backoffLeft() <= 0 {
		left, _ = f.fetch(ctx, batch) // the error is in the log's health
		f.scheduleCosigning(batch...)
	}
	f.routine.push(left...)
	for _, c := range left {
		f.publisher.update(c)
	}
}

// fetchAll fetches and has cosigned at once, whatever the backoff. It returns the refusals, and the
// first failure of the log and of each committee. The committees are asked even if the log is down,
// since they may have heard of a revocation.
func (f *fetcher) fetchAll(ctx context.Context, certs []*cert) error {
	defer f.scheduleCosigning(certs...) // for any that are left over

	var errs []error
	var failure error
	collectors := f.collectors
	for batch := range slices.Chunk(certs, api.MaxBatch) {
		if failure == nil {
			_, failure = f.fetch(ctx, batch)
			errs = append(errs, f.refusals(batch)...)
		}
		var err error
		collectors, err = collectAll(ctx, collectors, batch)
		errs = append(errs, err)
	}
	if failure != nil {
		errs = append(errs, fmt.Errorf("log %s: %w", f.log.identity.URL(), failure))
	}
	return errors.Join(errs...)
}

func (f *fetcher) refusals(batch []*cert) (all []error) {
	for _, c := range batch {
		if err := c.slot(f.log.index).refusal; err != nil {
			all = append(all, fmt.Errorf("log %s: certificate for %s: %w", f.log.identity.URL(), c.names()[0], err))
		}
	}
	return all
}

// fetch refreshes a batch and records how the log did. On a failure it returns what to try again.
func (f *fetcher) fetch(ctx context.Context, batch []*cert) (left []*cert, err error) {
	now := f.cfg.Now()
	wanted := slices.DeleteFunc(slices.Clone(batch), func(c *cert) bool { return !c.wanted(now) })
	if len(wanted) > 0 {
		f.awaitStoredHead(ctx, wanted[0])
		e := &exchange{cfg: f.cfg, log: f.log, submitter: f.submitter, publisher: f.publisher, cosign: f.scheduleCosigning, unfinished: wanted}
		left, err = e.run(ctx)
		if err == nil {
			f.log.succeeded()
		} else if ctx.Err() == nil {
			f.log.failed(err)
		}
	}

	for _, c := range batch {
		f.publisher.update(c)
	}
	f.store.schedule(wanted...)
	return left, err
}

func (f *fetcher) awaitStoredHead(ctx context.Context, c *cert) {
	if f.log.hasHead.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, storedHeadWait)
	defer cancel()
	select {
	case <-c.stored.loaded:
	case <-ctx.Done():
	}
}
