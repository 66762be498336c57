package stapler

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"time"

	"github.com/caddyserver/certmagic"
)

const (
	replacementsPrefix = "ctstaple/replacements"
	replaceTimeout     = 10 * time.Minute
	attemptWindow      = 24 * time.Hour
	maxRemembered      = 32 // revoked certificates of one name
)

var (
	errUnmanaged = errors.New("it is not managed by certmagic, so you must replace it, with a new key")
	errTooSoon   = errors.New("too soon after the last attempt")
)

// A history is the cluster's record of the replacements for one name. It counts successes too, or
// a CA and a log that disagree would have certificates issued without end.
type history struct {
	Attempts []time.Time `json:"attempts"`
	Revoked  []string    `json:"revoked"` // fingerprints
}

// allow records an attempt at now, if one is due. There are at most five in any day.
func (h *history) allow(now time.Time) bool {
	pauses := [...]time.Duration{time.Minute, 10 * time.Minute, time.Hour, 6 * time.Hour}
	h.Attempts = slices.DeleteFunc(h.Attempts, func(t time.Time) bool { return now.Sub(t).Abs() > attemptWindow })
	if n := len(h.Attempts); n > len(pauses) || n > 0 && now.Sub(h.Attempts[n-1]) < pauses[n-1] {
		return false
	}
	h.Attempts = append(h.Attempts, now)
	return true
}

// replace has a revoked certificate's successor served in its place. A Config cannot evict from
// certmagic's cache, so the revoked one stays there until its renewal falls due; until then this
// runs at each round of upkeep, and so follows the successor's OCSP staples and renewals.
func (s *Stapler) replace(ctx context.Context, c *cert) {
	if !c.isRevoked() || c.excluded {
		return
	}
	c.replacing.Lock()
	defer c.replacing.Unlock()
	successor, err := s.findSuccessor(ctx, c)
	if err != nil {
		if ctx.Err() == nil && !errors.Is(err, errTooSoon) && c.successor.Load() == nil {
			s.reportStuck(c, err)
		}
		return
	}
	// Fetch ahead, and never let two certificates stand in for each other.
	next := s.track(successor.Certificate)
	if next == nil || next == c || next.successor.Load() != nil {
		return
	}
	if next.touch(); c.successor.Swap(successor) == nil {
		s.cfg.Logger.Info("replaced the revoked certificate", "names", c.names())
		s.emit(Event{Kind: EventReplaced, Names: c.names()})
	}
}

func (s *Stapler) reportStuck(c *cert, err error) {
	c.mu.Lock()
	repeated := c.stuck == err.Error()
	c.stuck = err.Error()
	c.mu.Unlock()
	if !repeated {
		s.cfg.Logger.Error("cannot replace the revoked certificate", "names", c.names(), "error", err)
		s.emit(Event{Kind: EventReplaceFailed, Names: c.names(), Err: err})
	}
}

func (s *Stapler) findSuccessor(ctx context.Context, c *cert) (*tls.Certificate, error) {
	ctx, cancel := context.WithTimeout(ctx, replaceTimeout)
	defer cancel()
	name := c.names()[0] // certmagic's certificates have one
	magic := s.managerFor(ctx, name)
	if magic == nil {
		return nil, errUnmanaged
	}
	if c.successor.Load() == nil {
		if err := s.renewOnce(ctx, magic, name, c); err != nil {
			return nil, err
		}
	}
	loaded, err := magic.CacheManagedCertificate(ctx, name)
	if err != nil {
		return nil, fmt.Errorf("loading the new certificate: %w", err)
	}
	if bytes.Equal(loaded.Leaf.RawSubjectPublicKeyInfo, c.leaf().RawSubjectPublicKeyInfo) {
		return nil, errors.New("the certificate that certmagic now loads has the same key")
	}
	return &loaded.Certificate, nil
}

// renewOnce has the stored certificate renewed if it is still c, under a lock that the cluster shares.
func (s *Stapler) renewOnce(ctx context.Context, magic *certmagic.Config, name string, c *cert) error {
	storage, safeName := magic.Storage, certmagic.StorageKeys.Safe(name)
	lock, key := "ctstaple_replace_"+safeName, path.Join(replacementsPrefix, safeName+".json")
	if err := storage.Lock(ctx, lock); err != nil {
		return fmt.Errorf("locking the storage: %w", err)
	}
	defer func() {
		if err := storage.Unlock(context.WithoutCancel(ctx), lock); err != nil {
			s.storageFailed(err)
		}
	}()

	stored, err := storedChain(ctx, magic, name)
	if errors.Is(err, fs.ErrNotExist) {
		return errUnmanaged
	} else if err != nil {
		return err
	}
	var h history
	if data, err := storage.Load(ctx, key); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	} else if json.Unmarshal(data, &h) != nil {
		h = history{} // a damaged record must not keep a revoked certificate in service
	}
	revoked := hex.EncodeToString(c.fingerprint[:])
	seen := slices.Contains(h.Revoked, revoked)
	switch {
	case stored.fingerprint != c.fingerprint && seen:
		return nil // by another server, or before a reload
	case stored.fingerprint != c.fingerprint:
		return errUnmanaged
	case !h.allow(s.cfg.Now()):
		return errTooSoon
	case !seen:
		h.Revoked = append(h.Revoked[max(0, len(h.Revoked)-maxRemembered+1):], revoked)
	}
	if err := storeJSON(ctx, storage, key, h); err != nil {
		return err
	}
	return renewWithNewKey(ctx, *magic, name)
}

// renewWithNewKey makes one attempt. RenewCertSync may prompt on the terminal, and RenewCertAsync
// retries for a month, so the latter is cut short at its first failure.
func renewWithNewKey(ctx context.Context, magic certmagic.Config, name string) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	next := magic.OnEvent
	magic.ReusePrivateKeys = false
	magic.OnEvent = func(ctx context.Context, event string, data map[string]any) error {
		if failure, ok := data["error"].(error); ok && event == "cert_failed" {
			defer cancel(failure)
		}
		if next == nil {
			return nil
		}
		return next(ctx, event, data)
	}
	err := magic.RenewCertAsync(ctx, name, true)
	if cause := context.Cause(ctx); err != nil && cause != nil {
		return cause
	}
	return err
}
