package crlwatch

import (
	"cmp"
	"context"
	"time"
)

const (
	pruneEvery    = time.Minute
	resweepEvery  = time.Hour
	keepDisplaced = time.Minute

	// keepObsolete is how long a list is kept after its last use.
	keepObsolete = 90 * 24 * time.Hour
)

// upkeep is the work that a Watcher does in the background.
type upkeep struct {
	cfg      Config
	families *familyCache
	catalog  *catalog
	archive  *archive
	sweeper  *sweeper
	poller   *Poller
	reach    *reach
	named    *namedLists
}

func (u *upkeep) run(ctx context.Context) {
	period := time.Second
	if u.cfg.Interval > 0 {
		period = min(period, max(u.cfg.Interval/4, 10*time.Millisecond))
	}
	ticker := time.NewTicker(period)
	defer ticker.Stop()

	pruned, reswept := time.Now(), time.Now()
	failing := false
	for {
		// A replica may have died between logging a certificate and checking it again.
		if time.Since(reswept) > resweepEvery {
			reswept = time.Now()
			u.reach.newEpoch()
		}
		err := u.step(ctx)
		if err == nil && time.Since(pruned) > pruneEvery {
			pruned = time.Now()
			err = u.archive.prune(ctx, u.obsolete)
		}
		if err != nil && !failing && ctx.Err() == nil {
			u.cfg.Logger.Warn("CRLs cannot be applied for now", "cause", err)
		}
		failing = err != nil

		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// step starts the fetches that are due, reads what other replicas have learnt, and finishes any
// sweep that a failure or a restart cut short.
func (u *upkeep) step(ctx context.Context) error {
	if u.cfg.Interval > 0 {
		families, err := u.families.live(ctx)
		if err != nil {
			return err
		}
		u.poller.poll(families)
	}
	if err := u.archive.refresh(ctx); err != nil {
		return err
	}

	lists := u.catalog.all()
	if len(lists) == 0 {
		return nil
	}
	if err := u.reach.refresh(ctx); err != nil {
		return err
	}
	var failure error
	for _, k := range lists {
		if time.Since(k.displacedAt) > keepDisplaced {
			k.displaced.Store(nil)
		}
		_, err := u.sweeper.sweepOnce(ctx, k)
		failure = cmp.Or(failure, err)
	}
	return failure
}

// obsolete reports whether k's signer is long expired, or its URL long out of use. A submission
// that names the URL has it fetched again.
func (u *upkeep) obsolete(k *keptList) bool {
	now := u.cfg.Log.Now()
	if now.Sub(k.Signer.NotAfter) > keepObsolete {
		return true
	}
	return k.url != "" && u.cfg.Interval > 0 && now.Sub(k.ThisUpdate) > keepObsolete &&
		!u.poller.follows(k.url) && u.named.find(k.url) == nil
}
