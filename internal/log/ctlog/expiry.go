package ctlog

import (
	"container/heap"
	"context"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

type expiry struct {
	notAfter int64 // Unix seconds
	slot     int32
}

// An expiryHeap holds the certificates that were current when added, soonest to expire first.
type expiryHeap []expiry

func (h expiryHeap) Len() int           { return len(h) }
func (h expiryHeap) Less(i, j int) bool { return h[i].notAfter < h[j].notAfter }
func (h expiryHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *expiryHeap) Push(x any)        { *h = append(*h, x.(expiry)) }

func (h *expiryHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

func (h expiryHeap) due(now time.Time) bool {
	return len(h) > 0 && now.UnixMilli() > h[0].notAfter*1000
}

// expire stages the expiry of certificates past their last moment, as many as fit in a group.
func (t *txn) expire(ctx context.Context) error {
	for t.log.expiries.due(t.now) && !t.full() {
		e := heap.Pop(&t.log.expiries).(expiry)
		if t.base.rows.At(int(e.slot)).status != proof.Current {
			continue
		}
		t.due = append(t.due, e)
		if err := t.end(ctx, int(e.slot), entry.Expired, nil); err != nil {
			return err
		}
	}
	return nil
}

// full reports whether work that can be split over several groups should stop here.
// The time limit is for a distant store, which such work reads once for each entry.
func (t *txn) full() bool {
	return len(t.changes) >= maxGroup/2 || t.cost > maxGroupCost || len(t.changes) > 0 && time.Since(t.begun) > maxStaging
}

// end stages the revocation or expiry of the current certificate in a published slot.
func (t *txn) end(ctx context.Context, slot int, event entry.Event, authority []byte) error {
	s, err := t.log.subjectInSlot(ctx, slot)
	if err == nil {
		t.append(s, event, authority)
	}
	return err
}
