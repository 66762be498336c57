package stapler

import (
	"sync/atomic"
)

// A waitGate makes the handshakes for a certificate with no staple share one wait. A wait that ends
// with no staple stays in place until there is one again, so an outage delays handshakes only once.
type waitGate struct{ current atomic.Pointer[sharedWait] }

type sharedWait struct {
	done chan struct{}
	over atomic.Bool // the same as done being closed, but read without the channel's lock
}

// join returns the current wait. If first is true it is a new one, which the caller must end.
func (g *waitGate) join() (w *sharedWait, first bool) {
	for {
		if w := g.current.Load(); w != nil {
			return w, false
		}
		w = &sharedWait{done: make(chan struct{})}
		first = g.current.CompareAndSwap(nil, w)
		if first {
			return w, true
		}
	}
}

// inProgress reports whether handshakes are waiting.
func (g *waitGate) inProgress() bool {
	w := g.current.Load()
	return w != nil && !w.over.Load()
}

// remove lets the next handshake that finds no staple start another wait than w.
func (g *waitGate) remove(w *sharedWait) { g.current.CompareAndSwap(w, nil) }

// reset removes the current wait if it is over.
func (g *waitGate) reset() {
	if w := g.current.Load(); w != nil && w.over.Load() {
		g.remove(w)
	}
}

func (w *sharedWait) end() {
	w.over.Store(true)
	close(w.done)
}
