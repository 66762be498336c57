package verifier

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// maxRevoked bounds the certificates remembered beyond a log's latest list.
	maxRevoked = 1 << 18

	// maxListPause is six heartbeats. After that, a cache or a replica is serving an old list.
	maxListPause = 30 * time.Second
)

// revocations is what one log has listed as revoked.
type revocations struct {
	log *proof.Log
	ids atomic.Pointer[map[proof.CertID]time.Time] // until when to remember each; never changed in place

	// The poller's own: the latest list's time, and the latest that it can have been signed by our clock.
	signed, signedBy time.Time
}

// checkNew reports a list that has stopped changing. It counts from when a list was first seen,
// so that a difference between the clocks does not look like age.
func (r *revocations) checkNew(signed, now time.Time) error {
	if signed.After(r.signed) {
		r.signed, r.signedBy = signed, slices.MinFunc([]time.Time{now, signed.Add(proof.ClockTolerance)}, time.Time.Compare)
	}
	if now.Sub(r.signedBy) > maxListPause {
		return fmt.Errorf("there is none later than that of %s", r.signed.Format(time.RFC3339))
	}
	return nil
}

func (r *revocations) has(id proof.CertID) bool {
	ids := r.ids.Load()
	if ids == nil {
		return false
	}
	_, ok := (*ids)[id]
	return ok
}

// update adds listed to what is remembered. A certificate stays for keep after it was last listed:
// a replayed list must not bring it back, nor the staple of a log whose heads last longer.
func (r *revocations) update(listed []proof.CertID, now time.Time, keep time.Duration) error {
	ids := make(map[proof.CertID]time.Time, len(listed))
	defer r.ids.Store(&ids)
	for _, id := range listed {
		ids[id] = now.Add(keep)
	}
	old := r.ids.Load()
	if old == nil {
		return nil
	}
	limit := len(ids) + maxRevoked
	for id, until := range *old {
		if _, ok := ids[id]; ok || now.After(until) {
			continue
		}
		if len(ids) == limit {
			return fmt.Errorf("there are more than %d to remember", limit)
		}
		ids[id] = until
	}
	return nil
}

// follow polls one log until ctx is done.
func (v *Verifier) follow(ctx context.Context, r *revocations) {
	var keep time.Duration
	for _, log := range v.cfg.Logs {
		keep = max(keep, log.ValidFor()+v.cfg.ClockTolerance)
	}
	client := logclient.New(r.log, logclient.Config{HTTPClient: v.cfg.HTTPClient, Now: v.cfg.Now})
	ticker := time.NewTicker(v.cfg.PollRevocations)
	defer ticker.Stop()
	for {
		list, err := client.RecentRevocations(ctx)
		if err == nil {
			now := v.cfg.Now()
			err = errors.Join(r.update(list.IDs, now, keep), r.checkNew(list.Time, now))
		}
		if err != nil && ctx.Err() == nil {
			// The cause stays text, so that errors.Is cannot take this for a refusal.
			v.cfg.Report(Failure{Err: fmt.Errorf("ctstaple: %w of log %s: %s", ErrRevocationList, r.log.URL(), err.Error())})
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}
