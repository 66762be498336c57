package judge

import (
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/proof"
)

// liveness reports a log that has stopped signing or answering. Both rest on the local clock, so
// neither has evidence.
type liveness struct {
	alerts       alert.Raiser
	stallAfter   time.Duration
	now          func() time.Time
	failingSince *time.Time // in the checkpoint
}

// checkAge raises an alert if the latest head is too old, or from the future.
func (l *liveness) checkAge(head *proof.Head) {
	age := l.now().Sub(head.Time())
	switch {
	case age > l.stallAfter:
		message := fmt.Sprintf("the log has signed nothing for %v, and clients refuse its staples from %s",
			age.Round(time.Second), head.Expiry(0).Format(time.RFC3339))
		l.alerts.Raise(fmt.Sprint("stalled/", head.Time().UnixMilli()), alert.Alert{Kind: alert.Stalled, Message: message})
	case -age > proof.ClockTolerance:
		message := fmt.Sprintf("the log's head is dated %v from now, unless this machine's clock is wrong", -age.Round(time.Second))
		l.alerts.Raise("future/"+head.Time().Format(time.DateOnly), unproven(message))
	}
}

func (l *liveness) noteAnswer() { *l.failingSince = time.Time{} }

func (l *liveness) noteOutcome(err error) {
	now := l.now()
	since := *l.failingSince
	switch {
	case err == nil || errors.Is(err, ErrMisbehaved):
		l.noteAnswer()
	case since.IsZero():
		*l.failingSince = now
	case now.Sub(since) > l.stallAfter:
		message := fmt.Sprintf("the log has given no usable answer for %v; it may be down, cut off or refusing, and no signature can show which: %v",
			now.Sub(since).Round(time.Second), err)
		l.alerts.Raise(fmt.Sprint("unreachable/", since.UnixMilli()), alert.Alert{Kind: alert.Unreachable, Message: message})
	}
}
