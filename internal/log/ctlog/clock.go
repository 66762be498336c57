package ctlog

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/store"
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

// A clockGuard notices a Clock that jumps.
type clockGuard struct {
	Clock

	// origin is what Now would have read when Elapsed was zero, going by the last accepted reading.
	// It moves only if the clock is set.
	origin atomic.Pointer[time.Time]
}

func newClockGuard(c Clock) *clockGuard {
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Elapsed == nil {
		start := time.Now()
		c.Elapsed = func() time.Duration { return time.Since(start) }
	}
	return &clockGuard{Clock: c}
}

// believed keeps a clock that has jumped ahead from making good certificates look expired.
func (g *clockGuard) believed() time.Time {
	now := g.Now()
	if origin := g.origin.Load(); origin != nil {
		if expected := origin.Add(g.Elapsed()); now.Sub(expected) > maxClockJump {
			return expected
		}
	}
	return now
}

// compareWith gets a second opinion on the time, if the last head is not recent. A replica that
// starts with a wrong clock has seen no jump, and one head from the future would stop all the others.
func (g *clockGuard) compareWith(ctx context.Context, keeper store.Timekeeper, last *proof.SignedHead, health *health) error {
	now := g.Now()
	if g.AcceptGap || last != nil && now.Sub(last.Time) <= maxClockLag/2 {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	theirs, err := keeper.Time(ctx)
	if err != nil {
		return health.storeError(err)
	}
	if ahead := now.Sub(theirs); ahead > maxClockLag/2 {
		return fmt.Errorf("the clock reads %s, which is %v ahead of the database's; set them right, or start with --accept-clock",
			now.UTC().Format(time.RFC3339), ahead.Round(time.Second))
	}
	return nil
}

// next returns the present time and the time for the head after last, which must be later than
// last's (RFC 6962, section 3.5).
func (g *clockGuard) next(last *proof.SignedHead) (now, headTime time.Time, err error) {
	now = time.UnixMilli(g.Now().UnixMilli()).UTC()
	origin := now.Add(-g.Elapsed())
	before := g.origin.Load()
	if last == nil {
		g.origin.Store(&origin)
		return now, now, nil
	}

	gap := now.Sub(last.Time)
	switch {
	case gap < -maxClockLag:
		return now, now, fmt.Errorf("the clock reads %s, which is %v before the last head; set it right", now.Format(time.RFC3339), -gap)
	case before == nil && gap > maxDowntime && !g.AcceptGap:
		return now, now, fmt.Errorf("the clock reads %s, which is %v after the last head; if that is right, start with --accept-clock",
			now.Format(time.RFC3339), gap.Round(time.Second))
	case before != nil && origin.Sub(*before) > maxClockJump && gap > maxClockJump:
		return now, now, fmt.Errorf("the clock jumped %v ahead, to %s; set it back, or restart the log if it is right",
			origin.Sub(*before).Round(time.Second), now.Format(time.RFC3339))
	}

	g.origin.Store(&origin)
	if gap <= 0 {
		return now, last.Time.Add(time.Millisecond), nil
	}
	return now, now, nil
}
