package verifier

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// maxRevoked bounds the certificates remembered beyond a log's latest list.
const maxRevoked = 1 << 18

// revocations is what one log has listed as revoked. One poller writes it, and handshakes read it
// without a lock.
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

// update adds listed to what is remembered. A certificate stays for keep after it was last listed,
// so that it is not accepted again on a replayed list, or on the staple of a log whose heads last longer.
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
