package ctlog

import (
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// A head from the future would outlive its validity and hold up every later head, and expiry
// cannot be undone. So the log would rather pause than follow a clock that jumps.
const (
	maxClockLag  = time.Minute        // behind the last head
	maxClockJump = 2 * time.Minute    // ahead of the time that has really passed
	maxDowntime  = 7 * 24 * time.Hour // ahead of the last head, at a start
)

// A Clock is the log's sense of time. The zero Clock is the system's.
type Clock struct {
	Now func() time.Time

	// Elapsed is the time since some fixed moment, by a clock that is never set.
	Elapsed func() time.Duration

	// AcceptGap is the operator's word that Now is right, though the last head is very old.
	AcceptGap bool
}

func (c Clock) withDefaults() Clock {
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Elapsed == nil {
		start := time.Now()
		c.Elapsed = func() time.Duration { return time.Since(start) }
	}
	return c
}

type clockGuard struct {
	Clock
	origin time.Time // the last accepted time, less Elapsed then
}

// next returns the present time and the time for the head after last, which must be later than
// last's (RFC 6962, section 3.5).
func (g *clockGuard) next(last *proof.SignedHead) (now, at time.Time, err error) {
	now = time.UnixMilli(g.Now().UnixMilli()).UTC()
	origin := now.Add(-g.Elapsed())
	if last == nil {
		g.origin = origin
		return now, now, nil
	}
	gap := now.Sub(last.Time)
	switch {
	case gap < -maxClockLag:
		return now, now, fmt.Errorf("the clock reads %s, which is %v before the last head; set it right", now.Format(time.RFC3339), -gap)
	case g.origin.IsZero() && gap > maxDowntime && !g.AcceptGap:
		return now, now, fmt.Errorf("the clock reads %s, which is %v after the last head; if that is right, start with --accept-clock",
			now.Format(time.RFC3339), gap.Round(time.Second))
	case !g.origin.IsZero() && origin.Sub(g.origin) > maxClockJump && gap > maxClockJump:
		return now, now, fmt.Errorf("the clock jumped %v ahead, to %s; set it back, or restart the log if it is right",
			origin.Sub(g.origin).Round(time.Second), now.Format(time.RFC3339))
	}
	if g.origin = origin; gap <= 0 {
		return now, last.Time.Add(time.Millisecond), nil
	}
	return now, now, nil
}
