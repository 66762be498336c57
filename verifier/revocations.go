package verifier

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// maxRevoked bounds the certificates remembered beyond a log's latest list.
const maxRevoked = 1 << 18

// revocations is what one log has listed as revoked.
type revocations struct {
	log *proof.Log
	ids atomic.Pointer[map[proof.CertID]time.Time] // until when to remember each; never changed in place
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
			err = r.update(list.IDs, v.cfg.Now(), keep)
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
