package monitor

import (
	"context"
	"errors"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/proof"
)

// maxTurnWait is how long a question waits for a poll, which in a first pass takes far longer.
const maxTurnWait = 5 * time.Second

// ErrBusy means that the monitor is catching up with the log.
var ErrBusy = errors.New("it is catching up with the log")

// A turn is a lock that can be waited for with a limit.
type turn chan struct{}

func (t turn) take()    { t <- struct{}{} }
func (t turn) release() { <-t }

func (t turn) await(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(maxTurnWait):
		return ErrBusy
	}
}

// lend lets others have the turn while its holder only waits, for a peer or a webhook.
func (t turn) lend(wait func()) {
	t.release()
	defer t.take()
	wait()
}

// A Record is what the entries replayed so far say of a certificate.
type Record struct {
	Status proof.Status
	First  replay.Entry // unless the status is Unknown
}

// Confirm checks that a head is of the monitor's history, and replays the log up to it if it must.
// It compares heads as a poll does, so an error may be ErrMisbehaved.
func (m *Monitor) Confirm(ctx context.Context, head proof.SignedHead) error {
	return m.between(ctx, func(ctx context.Context) error { return m.judge.Confirm(ctx, head) })
}

// CatchUp is the part of a poll that follows the log.
func (m *Monitor) CatchUp(ctx context.Context) error { return m.between(ctx, m.judge.CatchUp) }

// between runs a step between polls, and commits what it has staged.
func (m *Monitor) between(ctx context.Context, step func(context.Context) error) error {
	if err := m.turn.await(ctx); err != nil {
		return err
	}
	defer m.turn.release()
	err := step(ctx)
	return errors.Join(err, m.folder.Commit(ctx))
}

// Records answers from the latest state, which includes every head that has been confirmed.
func (m *Monitor) Records(ctx context.Context, ids ...proof.CertID) ([]Record, error) {
	if err := m.turn.await(ctx); err != nil {
		return nil, err
	}
	defer m.turn.release()

	records := make([]Record, len(ids))
	err := m.judge.WithCache(ctx, func(ctx context.Context) (err error) {
		for i, id := range ids {
			records[i], err = m.recordOf(ctx, id)
			if err != nil {
				return err
			}
		}
		return nil
	})
	return records, err
}

func (m *Monitor) recordOf(ctx context.Context, id proof.CertID) (Record, error) {
	status, first, err := m.judge.Replayed().Status(id)
	if err != nil || status == proof.Unknown {
		return Record{}, err
	}
	e, err := m.history.Entry(ctx, first)
	if err != nil {
		return Record{}, err
	}
	return Record{Status: status, First: e}, m.judge.Replayed().CheckStatus(id, e, status)
}

// Raise saves an alert for the next poll to deliver, unless one with this key has been raised.
func (m *Monitor) Raise(ctx context.Context, key string, a alert.Alert) (isNew bool, _ error) {
	err := m.between(ctx, func(context.Context) error {
		isNew = !m.outbox.Raised(key)
		m.outbox.Raise(key, a)
		return nil
	})
	return isNew, err
}

// A misbehaviourTap tells of each proof of misbehaviour on its way to the outbox.
type misbehaviourTap struct {
	alert.Raiser
	folder *state.Folder
	tell   func(finding string) error // may be nil
}

func (t misbehaviourTap) Raise(key string, a alert.Alert) {
	if a.Kind == alert.Misbehaviour && t.tell != nil {
		_ = t.folder.Fail(t.tell(a.Message)) // the next Commit reports it
	}
	t.Raiser.Raise(key, a)
}
