package state

import "time"

type expiry struct {
	notAfter int64 // Unix seconds
	slot     int32
}

// An expiryHeap has the certificates that were current when added, soonest to expire first.
// It implements heap.Interface.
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
