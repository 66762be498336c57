package verifier

import (
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

const (
	// lapseGrace is how long the logs get to prove a peer current, if they have had no time to.
	lapseGrace = 2 * time.Second

	// maxClockStep is how far the clock may move between two readings, and not count as a jump.
	maxClockStep = time.Second
)

// A grace decides whether a connection whose proof has lapsed may wait for another. Renewal begins
// long before a lapse, so it may only if that time was missing: the watch is new, or the clock has
// jumped, as it does when a machine wakes. Its user guards it.
type grace struct {
	length  time.Duration // zero if nothing could bring another proof
	reading time.Time     // the latest of Config.Now
	jumped  time.Time     // by the real clock
}

func newGrace(cfg Config) grace {
	var g grace
	follows := cfg.FollowRevocations || cfg.PollRevocations > 0
	mayProlong := func(log *proof.Log) bool { return len(committeesOf(cfg, log)) == 0 }
	if follows && slices.ContainsFunc(cfg.Logs, mayProlong) {
		g.length = lapseGrace
	}
	if cfg.Fetch {
		g.length = max(g.length, cfg.FetchTimeout)
	}
	return g
}

// observe takes a reading of Config.Now.
func (g *grace) observe(now time.Time) {
	// The monotonic clock may stand still while a machine sleeps, and proofs age by the other.
	now = now.Round(0)
	if now.Sub(g.reading).Abs() > maxClockStep {
		g.jumped = time.Now()
	}
	g.reading = now
}

// deadline returns until when, by the real clock, a watch that was added then may wait.
func (g *grace) deadline(added time.Time) time.Time { return later(added, g.jumped).Add(g.length) }
