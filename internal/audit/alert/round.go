package alert

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// A round ends early once its failures reach one of these, so that a receiver that is down neither
// gets the whole backlog at each poll nor holds up the next poll for long.
const (
	maxFailures   = 100
	maxTimeFailed = sendTimeout * 3 / 2 // one alert that hangs does not end the round
)

// A round offers one sink each alert that it has yet to take, oldest first.
//
// A failure does not say whether the receiver is down or objects to that one alert, so the round
// goes on. If it has to end early, the next begins where it stopped: every alert gets its turn.
type round struct {
	sink  Sink
	now   func() time.Time
	queue []*delivery

	waiting   map[string]bool // the IDs of the alerts that the sink does not have
	failure   error           // the first
	stoppedAt string          // the key of the last delivery tried, if the round ended early
}

func newRound(sink Sink, pending []*delivery, resumeAfter string, now func() time.Time) *round {
	r := &round{sink: sink, now: now, waiting: make(map[string]bool)}
	name := sink.Name()
	var hadTheirTurn []*delivery
	for _, d := range pending {
		if slices.Contains(d.Taken, name) {
			continue
		}
		r.waiting[d.Alert.ID] = true
		if d.Key <= resumeAfter {
			hadTheirTurn = append(hadTheirTurn, d)
		} else {
			r.queue = append(r.queue, d)
		}
	}
	r.queue = append(r.queue, hadTheirTurn...)
	return r
}

func (r *round) run(ctx context.Context) {
	var failures int
	var timeFailed time.Duration
	for _, d := range r.queue {
		// An all-clear that overtook its alert would leave an incident open for good.
		if d.Alert.Resolves != "" && r.waiting[d.Alert.Resolves] {
			continue
		}
		start := r.now()
		err := r.sink.Send(ctx, d.Alert)
		if err == nil {
			delete(r.waiting, d.Alert.ID)
			continue
		}

		if r.failure == nil {
			r.failure = fmt.Errorf("alerts are waiting for %s: %w", r.sink.Name(), err)
		}
		failures++
		timeFailed += r.now().Sub(start)
		if failures == maxFailures || timeFailed >= maxTimeFailed || errors.Is(err, errSlowDown) || ctx.Err() != nil {
			r.stoppedAt = d.Key
			return
		}
	}
}
