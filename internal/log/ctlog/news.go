package ctlog

import (
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/proof"
)

// news wakes those who wait for the feed. A busy log signs hundreds of heads a second, so they are
// woken for each revocation, but only now and then because time has passed.
type news struct {
	published published
	pause     time.Duration // between wakings with no revocation, by the heads' dates

	next atomic.Pointer[chan struct{}] // closed at the next waking

	// As of the last waking. Only the sequencer's goroutine uses them.
	revoked  int
	headTime time.Time
}

func newNews(p published, heartbeat time.Duration) *news {
	n := &news{published: p, pause: heartbeat / 5}
	n.next.Store(new(make(chan struct{})))
	return n
}

// coming returns a channel that is closed at the next waking.
func (n *news) coming() <-chan struct{} { return *n.next.Load() }

// check wakes the waiters if the published state has news for them, or if the log has halted.
func (n *news) check() {
	changed := false
	err := n.published.read(func(v state.View) error {
		head := v.Head()
		changed = head != nil && (v.Count(proof.Revoked) != n.revoked || head.Time.Sub(n.headTime) >= n.pause)
		if changed {
			n.revoked = v.Count(proof.Revoked)
			n.headTime = head.Time
		}
		return nil
	})
	if changed || err != nil {
		close(*n.next.Swap(new(make(chan struct{}))))
	}
}
