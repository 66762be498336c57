package ctlog

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	maxQueue     = 8192    // as many as the server admits, so that it refuses before it has checked a chain
	maxClaims    = 4096    // presented heads waiting to be settled
	maxGroup     = 512     // writes under one head
	maxGroupCost = 8 << 20 // see txn.cost
	storeTimeout = 5 * time.Second
	maxHeartbeat = 5 * time.Second
	maxStaging   = time.Second // for work that can be split over several groups
	lockWait     = time.Second
	maxConflicts = 3 // in a row, before writers are told to try again
	maxRound     = 3 * storeTimeout
)

// errLater sends a write on to the next group.
var errLater = errors.New("not in this group")

// An op is a request to the sequencer.
type op struct {
	// apply stages the write. It may run again on a later txn, if this one is not committed.
	// An op without it only asks for the state to be brought up to date.
	apply func(context.Context, *txn) error
	claim *claim
	done  chan error
}

// do waits for apply to be durable. Revocations are urgent: no flood of submissions delays them.
func (l *Log) do(ctx context.Context, queue chan<- *op, apply func(context.Context, *txn) error) error {
	return l.enqueue(ctx, queue, &op{apply: apply})
}

func (l *Log) enqueue(ctx context.Context, queue chan<- *op, o *op) error {
	if err := l.stuck(); err != nil {
		return err
	}
	o.done = make(chan error, 1)
	select {
	case queue <- o:
	default:
		return refusal.Errorf(refusal.Busy, "the log has too many writes waiting")
	}
	select {
	case err := <-o.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-l.stopped:
		return refusal.Errorf(refusal.Unavailable, "the log is shutting down")
	}
}

// Tick returns once the log has caught up with its store and its clock: what was due to expire
// has expired, and the head is signed at the present time.
func (l *Log) Tick(ctx context.Context) error {
	return l.do(ctx, l.urgent, func(_ context.Context, t *txn) error {
		if t.log.expiries.due(t.now) {
			return errLater
		}
		t.sign = t.sign || t.base.head.Time.Before(t.now)
		return nil
	})
}

func (l *Log) heartbeat() time.Duration { return min(maxHeartbeat, l.cfg.Identity.ValidFor()/10) }

func (l *Log) sequence(ctx context.Context) {
	defer close(l.stopped)
	ticker := time.NewTicker(min(time.Second, l.heartbeat()/2))
	defer ticker.Stop()
	var ops []*op
	for ctx.Err() == nil {
		if backlog := l.Ready() == nil && l.expiries.due(l.clock.Now()); len(ops) == 0 && !backlog {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			case o := <-l.urgent:
				ops = append(ops, o)
			case o := <-l.writes:
				ops = append(ops, o)
			}
		}
		for _, queue := range []chan *op{l.urgent, l.writes} {
			for n := 0; n < maxGroup && len(ops) < 2*maxGroup && len(queue) > 0; n++ {
				ops = append(ops, <-queue)
			}
		}
		if ops = l.round(context.WithoutCancel(ctx), ops); l.halted.Load() != nil {
			l.leaveClaim(ctx)
		}
	}
}

// round commits one group, answers its ops, and returns those that must wait for the next.
func (l *Log) round(ctx context.Context, ops []*op) (later []*op) {
	l.busy.Store(new(time.Now()))
	for _, o := range ops {
		if o.claim != nil && !slices.Contains(l.claims, *o.claim) && len(l.claims) < maxClaims {
			l.claims = append(l.claims, *o.claim)
		}
	}
	results, err := l.commit(ctx, ops)
	for n := 0; n < maxConflicts && errors.Is(err, store.ErrConflict); n++ {
		results, err = l.commit(ctx, ops)
	}
	l.busy.Store(nil)
	l.report(err)
	for i, o := range ops {
		switch {
		case err != nil:
			o.done <- err
		case errors.Is(results[i], errLater):
			later = append(later, o)
		default:
			o.done <- results[i]
		}
	}
	return later
}

// report keeps Ready current, and logs the start and the end of a spell of trouble.
func (l *Log) report(err error) {
	if err == nil {
		if l.trouble.Swap(nil) != nil {
			l.cfg.Logger.Info("the log is signing again")
		}
	} else if l.trouble.Swap(&err) == nil && !errors.Is(err, ErrHalted) {
		l.cfg.Logger.Error("the log cannot sign for now", "cause", err)
	}
}

// commit returns each op's result, which holds only if there is no error.
func (l *Log) commit(ctx context.Context, ops []*op) (results []error, err error) {
	if reason := l.halted.Load(); reason != nil {
		return nil, *reason
	}
	results = make([]error, len(ops))
	if !writes(ops) {
		if err := l.follow(ctx); err != nil || !l.needsHead() {
			return results, err
		}
	}
	defer l.takeTurn(ctx)()
	if err := l.follow(ctx); err != nil {
		return nil, err
	}
	now, at, err := l.nextTime(ctx)
	if err != nil {
		return nil, err
	}

	t := l.begin(now, at)
	if err := t.fill(ctx, ops, results); err != nil {
		t.rollback()
		return nil, err
	}
	if len(t.changes) == 0 && t.err == nil && !t.sign && !l.needsHead() {
		return results, nil
	}
	if err := l.write(ctx, t); err != nil {
		t.rollback()
		return nil, err
	}
	return results, nil
}

// takeTurn waits a little for the other replicas. The lock only saves wasted work, so a holder
// that has stalled is not waited for, and an error is left for the next read to report.
func (l *Log) takeTurn(ctx context.Context) (unlock func()) {
	if l.shared != nil {
		ctx, cancel := context.WithTimeout(ctx, lockWait)
		defer cancel()
		if unlock, err := l.shared.Lock(ctx); err == nil {
			return unlock
		}
	}
	return func() {}
}

// fill stages what is due to expire, and then the ops.
func (t *txn) fill(ctx context.Context, ops []*op, results []error) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := t.expire(ctx); err != nil {
		return err
	}
	for i, o := range ops {
		if o.apply != nil && t.cost > maxGroupCost {
			results[i] = errLater
		} else if o.apply != nil {
			results[i] = o.apply(ctx, t)
		}
	}
	return nil
}

func writes(ops []*op) bool {
	for _, o := range ops {
		if o.apply != nil {
			return true
		}
	}
	return false
}

// needsHead reports whether the log should sign although nobody is writing. After
// trouble, only a new head shows that it is over.
func (l *Log) needsHead() bool {
	now, last := l.clock.Now(), l.published.head
	return last == nil || l.trouble.Load() != nil || now.Sub(last.Time) >= l.heartbeat() || last.Time.Sub(now) > maxClockLag || l.expiries.due(now)
}

// write signs the staged state, makes it durable and publishes it.
func (l *Log) write(ctx context.Context, t *txn) error {
	head, set, err := t.finish()
	if err == nil {
		err = t.audit(head)
	}
	if err == nil {
		err = l.signHead(&head)
	}
	if err != nil {
		return l.halt(err)
	}
	if reason := l.halted.Load(); reason != nil {
		return *reason
	}
	batch := store.Batch{Head: head.Bytes(), Start: t.base.size(), Entries: t.records, Objects: t.objects}
	if last := t.base.head; last != nil {
		batch.Previous = last.Bytes()
	}

	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	l.unsure = true
	if err := l.cfg.Store.Append(ctx, batch); err != nil {
		return l.storeError(err)
	}
	if err := l.anchor(head); err != nil {
		return err
	}
	t.publish(head, set)
	l.unsure = false
	return nil
}

func (l *Log) signHead(head *proof.SignedHead) (err error) {
	body := head.Bytes()[:proof.SignedHeadSize-len(head.Signature)]
	if head.Signature, err = l.sign(signed.Head, body); err == nil {
		_, err = l.cfg.Identity.VerifyHead(*head)
	}
	return err
}

func (l *Log) sign(context signed.Context, body []byte) (signed.Signature, error) {
	identity := l.cfg.Identity
	return signed.Sign(l.cfg.Keys.Signing, context.Message(identity.ID(), identity.AccumulatorKey(), body))
}
