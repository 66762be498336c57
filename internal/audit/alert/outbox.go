package alert

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/proof"
)

// An Outbox is a Raiser that keeps each alert in a state folder until every sink has taken it. It
// is for one goroutine.
type Outbox struct {
	log    *proof.Log
	folder *state.Folder
	now    func() time.Time

	pending []*delivery
	queued  *uint64 // in the checkpoint; it numbers the deliveries, so that their keys sort in order

	resumeAfter *map[string]string // in the checkpoint
}

// A delivery is an alert on its way.
type delivery struct {
	Key   string   `json:"key"`
	Alert Alert    `json:"alert"`
	Taken []string `json:"taken,omitempty"` // by these sinks
}

// OpenOutbox reads the alerts of earlier runs from folder.
func OpenOutbox(ctx context.Context, log *proof.Log, folder *state.Folder, now func() time.Time) (*Outbox, error) {
	o := &Outbox{log: log, folder: folder, now: now, queued: &folder.Checkpoint.Queued}
	o.resumeAfter = &folder.Checkpoint.ResumeAfter
	err := folder.Load(ctx, state.PrefixOutbox, func(_ string, value []byte) error {
		d := new(delivery)
		if err := json.Unmarshal(value, d); err != nil {
			return err
		}
		d.Alert = d.Alert.bounded() // the first release stored alerts of any size
		o.pending = append(o.pending, d)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return o, nil
}

// Raised implements Raiser. It asks the folder, since there may be a key for each certificate ever
// logged. A read that fails fails the folder, so the next commit reports it and saves nothing.
func (o *Outbox) Raised(key string) bool {
	found, _ := o.folder.Get(context.Background(), state.PrefixRaised+key, new(time.Time))
	return found
}

// Raise implements Raiser. It stages the alert, for the caller to commit.
func (o *Outbox) Raise(key string, a Alert) {
	if o.Raised(key) {
		return
	}
	a = a.bounded()
	a.ID = o.idOf(key)
	a.Time = o.now().UTC()
	a.Log = o.log.URL()
	if a.Resolves != "" {
		a.Resolves = o.idOf(a.Resolves)
	}

	o.folder.Stage(state.PrefixRaised+key, a.Time)

	d := &delivery{Key: fmt.Sprintf("%s%020d", state.PrefixOutbox, *o.queued), Alert: a}
	*o.queued++
	o.pending = append(o.pending, d)
	o.folder.Stage(d.Key, d)
}

func (o *Outbox) idOf(key string) string {
	digest := sha256.Sum256([]byte(o.log.ID().String() + key))
	return fmt.Sprintf("%x", digest[:16])
}

// Pending returns the number of alerts that some sink has yet to take, and how many of them are
// all-clears.
func (o *Outbox) Pending() (alerts, allClears int) {
	for _, d := range o.pending {
		if d.Alert.Kind == Recovered {
			allClears++
		}
	}
	return len(o.pending), allClears
}

// Deliver offers each sink the alerts that it has yet to take, and forgets an alert once every sink
// has it. The caller has committed them. The sinks are served at the same time, within meanwhile,
// which may let others raise alerts.
func (o *Outbox) Deliver(ctx context.Context, sinks []Sink, meanwhile func(wait func())) error {
	offered := len(o.pending)
	var rounds []*round
	for _, sink := range sinks {
		if !slices.ContainsFunc(rounds, func(r *round) bool { return r.sink.Name() == sink.Name() }) {
			rounds = append(rounds, newRound(sink, o.pending, (*o.resumeAfter)[sink.Name()], o.now))
		}
	}
	var wg sync.WaitGroup
	for _, r := range rounds {
		wg.Go(func() { r.run(ctx) })
	}
	meanwhile(wg.Wait)

	var failures []error
	*o.resumeAfter = make(map[string]string)
	for _, r := range rounds {
		failures = append(failures, r.failure)
		if r.stoppedAt != "" {
			(*o.resumeAfter)[r.sink.Name()] = r.stoppedAt
		}
	}
	raisedSince := o.pending[offered:]
	unsettled := slices.DeleteFunc(o.pending[:offered], func(d *delivery) bool { return o.settle(ctx, d, rounds) })
	o.pending = slices.Concat(unsettled, raisedSince)
	failures = append(failures, o.folder.Commit(ctx))
	return errors.Join(failures...)
}

// settle records which sinks have taken an alert, and reports whether it is now forgotten.
func (o *Outbox) settle(ctx context.Context, d *delivery, rounds []*round) bool {
	takenBefore := len(d.Taken)
	done := true
	for _, r := range rounds {
		if r.waiting[d.Alert.ID] {
			done = false
		} else if !slices.Contains(d.Taken, r.sink.Name()) {
			d.Taken = append(d.Taken, r.sink.Name())
		}
	}

	if done {
		return o.folder.Delete(ctx, d.Key) == nil // Commit reports a failure
	}
	if len(d.Taken) > takenBefore {
		o.folder.Stage(d.Key, d)
	}
	return false
}
