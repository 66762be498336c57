package verifier

import (
	"container/heap"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// A schedule holds watches, by certificate and in the order in which they are due. The zero value
// is empty. Its user guards it.
type schedule struct {
	byID  map[proof.CertID]map[*watch]struct{}
	queue watchHeap
}

func (s *schedule) add(w *watch) {
	if s.byID == nil {
		s.byID = map[proof.CertID]map[*watch]struct{}{}
	}
	id := w.evidence.shown.id
	if s.byID[id] == nil {
		s.byID[id] = map[*watch]struct{}{}
	}
	s.byID[id][w] = struct{}{}
	heap.Push(&s.queue, w)
}

// remove does nothing to a watch that has been removed before.
func (s *schedule) remove(w *watch) {
	if w.index < 0 {
		return
	}
	heap.Remove(&s.queue, w.index)
	id := w.evidence.shown.id
	delete(s.byID[id], w)
	if len(s.byID[id]) == 0 {
		delete(s.byID, id)
	}
	if s.isEmpty() {
		*s = schedule{} // neither a map nor a slice shrinks by itself
	}
}

func (s *schedule) move(w *watch, due time.Time) {
	w.due = due
	heap.Fix(&s.queue, w.index)
}

func (s *schedule) isEmpty() bool { return len(s.queue) == 0 }

// dueBy returns the watches that are due at now.
func (s *schedule) dueBy(now time.Time) []*watch {
	var due []*watch
	for next := []int{0}; len(next) > 0; next = next[1:] {
		if i := next[0]; i < len(s.queue) && !s.queue[i].due.After(now) {
			due = append(due, s.queue[i])
			next = append(next, 2*i+1, 2*i+2) // its children in the heap
		}
	}
	return due
}

func (s *schedule) all() []*watch { return slices.Clone(s.queue) }

// A watchHeap implements [heap.Interface].
type watchHeap []*watch

func (h watchHeap) Len() int           { return len(h) }
func (h watchHeap) Less(i, j int) bool { return h[i].due.Before(h[j].due) }

func (h watchHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index = i
	h[j].index = j
}

func (h *watchHeap) Push(x any) {
	w := x.(*watch)
	w.index = len(*h)
	*h = append(*h, w)
}

func (h *watchHeap) Pop() any {
	last := len(*h) - 1
	w := (*h)[last]
	w.index = -1
	*h = slices.Delete(*h, last, last+1)
	return w
}
