package alert

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/proof"
)

// maxMessage bounds an alert's message, which may quote a certificate and goes into a command's
// environment.
const maxMessage = 4096

// An Outbox is a Raiser that keeps each alert in a state folder until every sink has taken it. It
// is for one goroutine.
type Outbox struct {
	log    *proof.Log
	folder *state.Folder
	now    func() time.Time

	raised  map[string]bool
	pending []*delivery
	queued  *uint64 // in the checkpoint; it numbers the deliveries, so that their keys sort in order
}

// A delivery is an alert on its way.
type delivery struct {
	Key   string   `json:"key"`
	Alert Alert    `json:"alert"`
	Taken []string `json:"taken,omitempty"` // by these sinks
}

// OpenOutbox reads the alerts of earlier runs from folder.
func OpenOutbox(ctx context.Context, log *proof.Log, folder *state.Folder, now func() time.Time) (*Outbox, error) {
	o := &Outbox{log: log, folder: folder, now: now, raised: make(map[string]bool), queued: &folder.Checkpoint.Queued}
	err := folder.Load(ctx, state.PrefixOutbox, func(_ string, value []byte) error {
		d := new(delivery)
		o.pending = append(o.pending, d)
		return json.Unmarshal(value, d)
	})
	if err != nil {
		return nil, err
	}

	err = folder.Load(ctx, state.PrefixRaised, func(key string, _ []byte) error {
		o.raised[key] = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	return o, nil
}

// Raised implements Raiser.
func (o *Outbox) Raised(key string) bool { return o.raised[key] }

// Raise implements Raiser. It stages the alert, for the caller to commit.
func (o *Outbox) Raise(key string, a Alert) {
	if o.raised[key] {
		return
	}
	digest := sha256.Sum256([]byte(o.log.ID().String() + key))
	a.ID = fmt.Sprintf("%x", digest[:16])
	a.Time = o.now().UTC()
	a.Log = o.log.URL()
	a.Message = certtext.Printable(a.Message[:min(len(a.Message), maxMessage)])

	o.raised[key] = true
	o.folder.Stage(state.PrefixRaised+key, a.Time)

	d := &delivery{Key: fmt.Sprintf("%s%020d", state.PrefixOutbox, *o.queued), Alert: a}
	*o.queued++
	o.pending = append(o.pending, d)
	o.folder.Stage(d.Key, d)
}

// Pending returns the number of alerts that some sink has yet to take.
func (o *Outbox) Pending() int { return len(o.pending) }

// Deliver sends the pending alerts in order, and forgets each once every sink has taken it. The
// caller has committed them. A sink that fails gets no more in this call, and delays no other.
func (o *Outbox) Deliver(ctx context.Context, sinks []Sink) error {
	var failures []error
	var left []*delivery
	broken := make([]bool, len(sinks))
	for _, d := range o.pending {
		takenBefore := len(d.Taken)
		done, err := d.send(ctx, sinks, broken)
		failures = append(failures, err)

		if done {
			if err := o.folder.Delete(ctx, d.Key); err == nil { // Commit reports a failure
				continue
			}
		} else if len(d.Taken) > takenBefore {
			o.folder.Stage(d.Key, d)
		}
		left = append(left, d)
	}

	o.pending = left
	failures = append(failures, o.folder.Commit(ctx))
	return errors.Join(failures...)
}

// send offers the alert to each sink that has yet to take it, and reports whether all have it now.
// It skips the sinks that are marked as broken, and marks those that fail.
func (d *delivery) send(ctx context.Context, sinks []Sink, broken []bool) (done bool, failures error) {
	done = true
	for i, sink := range sinks {
		if slices.Contains(d.Taken, sink.Name()) {
			continue
		}
		if broken[i] {
			done = false
			continue
		}

		if err := sink.Send(ctx, d.Alert); err != nil {
			broken[i] = true
			done = false
			failures = errors.Join(failures, fmt.Errorf("alerts are waiting for %s: %w", sink.Name(), err))
			continue
		}
		d.Taken = append(d.Taken, sink.Name())
	}
	return done, failures
}
