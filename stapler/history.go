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
	replacementsPrefix = "ctstaple/replacements"
	attemptWindow      = 24 * time.Hour
	maxRemembered      = 32 // revoked certificates of one name
)

// A history is the cluster's record of the replacements for one name. It counts successes too, or
// a CA and a log that disagree would have certificates issued without end.
type history struct {
	Attempts []time.Time `json:"attempts"`
	Revoked  []string    `json:"revoked"` // fingerprints
}

// loadHistory counts a damaged record as empty: it must not keep a revoked certificate in service.
func loadHistory(ctx context.Context, storage certmagic.Storage, key string) (*history, error) {
	data, err := storage.Load(ctx, key)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var h history
	if err := json.Unmarshal(data, &h); err != nil {
		h = history{}
	}
	return &h, nil
}

// lists reports whether there has been an attempt to replace a certificate.
func (h *history) lists(revoked fingerprint) bool {
	return slices.Contains(h.Revoked, hex.EncodeToString(revoked[:]))
}

// addAttempt records an attempt at now, or returns errTooSoon. There are at most five in any day,
// with growing pauses between them.
func (h *history) addAttempt(revoked fingerprint, now time.Time) error {
	pauses := [...]time.Duration{time.Minute, 10 * time.Minute, time.Hour, 6 * time.Hour}
	h.Attempts = slices.DeleteFunc(h.Attempts, func(t time.Time) bool { return now.Sub(t).Abs() > attemptWindow })
	if n := len(h.Attempts); n > len(pauses) || n > 0 && now.Sub(h.Attempts[n-1]) < pauses[n-1] {
		return errTooSoon
	}

	h.Attempts = append(h.Attempts, now)
	if !h.lists(revoked) {
		latest := h.Revoked[max(0, len(h.Revoked)-maxRemembered+1):]
		h.Revoked = slices.Concat(latest, []string{hex.EncodeToString(revoked[:])})
	}
	return nil
}
