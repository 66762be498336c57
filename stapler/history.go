package stapler

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/caddyserver/certmagic"
)

const (
	replacementsPrefix  = "ctstaple/replacements"
	attemptWindow       = 24 * time.Hour
	maxAttempts         = 5  // in any attemptWindow
	maxAttemptsUnproved = 2  // likewise, if a log has only said that the certificate is revoked
	maxRemembered       = 32 // revoked certificates of one name
)

// A history is the cluster's record of the replacements for one name. It counts successes too, or
// a CA and a log that disagree would have certificates issued without end.
type history struct {
	Attempts []time.Time `json:"attempts"`
	Failures int         `json:"failures,omitempty"` // since the last success

	// Revoked holds fingerprints. A server of the first release takes a successor from the storage
	// only if its own certificate is listed here.
	Revoked []string `json:"revoked"`
}

// loadHistory leaves out the attempts that no longer count. It takes a damaged record as empty,
// which must not keep a revoked certificate in service.
func loadHistory(ctx context.Context, storage certmagic.Storage, key string, now time.Time) (history, error) {
	data, err := storage.Load(ctx, key)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return history{}, err
	}
	var h history
	if err := json.Unmarshal(data, &h); err != nil {
		h = history{}
	}
	h.Attempts = slices.DeleteFunc(h.Attempts, func(t time.Time) bool { return now.Sub(t).Abs() > attemptWindow })
	h.Failures = min(h.Failures, len(h.Attempts))
	return h, nil
}

// nextAttempt returns the earliest time for another attempt. Pauses grow with each failure.
func (h history) nextAttempt(limit int) time.Time {
	pauses := [...]time.Duration{time.Minute, 10 * time.Minute, time.Hour, 6 * time.Hour}
	n := len(h.Attempts)
	switch {
	case n >= limit:
		return h.Attempts[n-limit].Add(attemptWindow)
	case h.Failures > 0:
		return h.Attempts[n-1].Add(pauses[h.Failures-1])
	}
	return time.Time{}
}

// withAttempt returns the history after a failed attempt at now.
func (h history) withAttempt(revoked fingerprint, now time.Time) history {
	h.Attempts = slices.Concat(h.Attempts, []time.Time{now})
	h.Failures++
	if listed := hex.EncodeToString(revoked[:]); !slices.Contains(h.Revoked, listed) {
		latest := h.Revoked[max(0, len(h.Revoked)-maxRemembered+1):]
		h.Revoked = slices.Concat(latest, []string{listed})
	}
	return h
}

// postponed is the error for an attempt that the history does not allow yet.
type postponed struct{ until time.Time }

func (p postponed) Error() string {
	return "after the earlier attempts for this name, the next is not before " + p.until.UTC().Format(time.RFC3339)
}
