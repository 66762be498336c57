package judge

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/proof"
)

// liveness reports a log that has stopped signing or answering, and that it has begun again. Both
// rest on the local clock, so neither has evidence.
type liveness struct {
	alerts     alert.Raiser
	stallAfter time.Duration
	now        func() time.Time

	// In the checkpoint.
	failingSince *time.Time
	outages      *[]string
}

func outageKey(kind alert.Kind, since time.Time) string {
	return fmt.Sprintf("%s/%d", kind, since.UnixMilli())
}

func allClearKey(outage string) string { return "recovered/" + outage }

// resume takes over the outages that the first release reported, which kept no list of them.
func (l *liveness) resume(head *proof.Head) {
	adopt := func(kind alert.Kind, since time.Time) {
		if key := outageKey(kind, since); l.alerts.Raised(key) && !l.alerts.Raised(allClearKey(key)) && l.outage(kind) < 0 {
			*l.outages = append(*l.outages, key)
		}
	}
	adopt(alert.Unreachable, *l.failingSince)
	if head != nil {
		adopt(alert.Stalled, head.Time())
	}
}

// outage returns the position of the outage of a kind that is going on, or -1.
func (l *liveness) outage(kind alert.Kind) int {
	return slices.IndexFunc(*l.outages, func(key string) bool { return strings.HasPrefix(key, string(kind)+"/") })
}

// begin raises the one alert of an outage.
func (l *liveness) begin(kind alert.Kind, since time.Time, message string) {
	if l.outage(kind) >= 0 {
		return
	}
	key := outageKey(kind, since)
	if l.alerts.Raised(allClearKey(key)) { // the clock or the limit changed, and the all-clear was too early
		key = outageKey(kind, l.now())
	}
	*l.outages = append(*l.outages, key)
	l.alerts.Raise(key, alert.Alert{Kind: kind, Message: message})
}

// end raises the all-clear, if there was an outage of this kind.
func (l *liveness) end(kind alert.Kind, message string) {
	i := l.outage(kind)
	if i < 0 {
		return
	}
	key := (*l.outages)[i]
	*l.outages = slices.Delete(*l.outages, i, i+1)
	l.alerts.Raise(allClearKey(key), alert.Alert{Kind: alert.Recovered, Message: message, Resolves: key})
}

// checkAge raises an alert if the latest head is too old, or from the future.
func (l *liveness) checkAge(head *proof.Head) {
	age := l.now().Sub(head.Time())
	switch {
	case age > l.stallAfter:
		l.begin(alert.Stalled, head.Time(), fmt.Sprintf("the log has signed nothing for %v, and clients refuse its staples from %s",
			age.Round(time.Second), head.Expiry(0).Format(time.RFC3339)))
	case -age > proof.ClockTolerance:
		message := fmt.Sprintf("the log's head is dated %v from now, unless this machine's clock is wrong", -age.Round(time.Second))
		l.alerts.Raise("future/"+head.Time().Format(time.DateOnly), unproven(message))
	default:
		l.end(alert.Stalled, "the log is signing again")
	}
}

func (l *liveness) noteAnswer() { *l.failingSince = time.Time{} }

func (l *liveness) noteOutcome(err error) {
	now := l.now()
	since := *l.failingSince
	switch {
	case err == nil:
		l.noteAnswer()
		l.end(alert.Unreachable, "the log is answering again, and the monitor has caught up with it")
	case errors.Is(err, ErrMisbehaved): // an answer, but no reason for an all-clear
		l.noteAnswer()
	case since.IsZero():
		*l.failingSince = now
	case now.Sub(since) > l.stallAfter:
		l.begin(alert.Unreachable, since, fmt.Sprintf(
			"the log has given no usable answer for %v; it may be down, cut off or refusing, and no signature can show which: %v",
			now.Sub(since).Round(time.Second), err))
	}
}
