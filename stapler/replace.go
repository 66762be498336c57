package stapler

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"
)

const replaceTimeout = 10 * time.Minute

var (
	errUnmanaged = errors.New("it is not managed by certmagic, so you must replace it, with a new key")
	errTooSoon   = errors.New("too soon after the last attempt")
)

// A replacer has certmagic issue a successor, with a new key, to each revoked certificate.
type replacer struct {
	cfg           *Config
	keeper        *keeper
	storageHealth *storageHealth
	managed       atomic.Pointer[certmagic.Config] // from Manage
}

// A replacement is the replacer's record of one certificate.
type replacement struct {
	mu          sync.Mutex                      // lets one goroutine at a time replace the certificate
	successor   atomic.Pointer[tls.Certificate] // served in its place, once it has been replaced
	lastFailure atomic.Pointer[string]          // the last that the operator was told of
}

func (r *replacement) inherit(was *replacement) {
	r.successor.Store(was.successor.Load())
	r.lastFailure.Store(was.lastFailure.Load())
}

// manageWith makes magic the manager of every name, unless Config.ManagerFor is set.
func (r *replacer) manageWith(magic *certmagic.Config) { r.managed.Store(magic) }

func (r *replacer) managerFor(ctx context.Context, name string) *certmagic.Config {
	if r.cfg.ManagerFor != nil {
		return r.cfg.ManagerFor(ctx, name)
	}
	return r.managed.Load()
}

// replace has a revoked certificate's successor served in its place. A certmagic.Config cannot evict
// from its cache, so the revoked one stays there until its renewal falls due. Until then replace
// runs at each round of upkeep, and so follows the successor's OCSP staples and renewals.
func (r *replacer) replace(ctx context.Context, c *cert) {
	if !c.isRevoked() || c.excluded {
		return
	}
	c.replacement.mu.Lock()
	defer c.replacement.mu.Unlock()

	successor, err := r.findSuccessor(ctx, c)
	if err != nil {
		if ctx.Err() == nil && !errors.Is(err, errTooSoon) && c.replacement.successor.Load() == nil {
			r.reportFailure(c, err)
		}
		return
	}

	// Tracking the successor fetches its staples before its first handshake.
	next := r.keeper.track(successor.Certificate)
	if next == nil || next == c || next.replacement.successor.Load() != nil {
		return // two certificates must never stand in for each other
	}
	next.usage.touch()

	previous := c.replacement.successor.Swap(successor)
	if previous == nil {
		r.cfg.Logger.Info("replaced the revoked certificate", "names", c.names())
		r.cfg.emit(Event{Kind: EventReplaced, Names: c.names()})
	}
}

// reportFailure tells the operator of a failure, unless it is the same as the last.
func (r *replacer) reportFailure(c *cert, err error) {
	last := c.replacement.lastFailure.Swap(new(err.Error()))
	if last == nil || *last != err.Error() {
		r.cfg.Logger.Error("cannot replace the revoked certificate", "names", c.names(), "error", err)
		r.cfg.emit(Event{Kind: EventReplaceFailed, Names: c.names(), Err: err})
	}
}

func (r *replacer) findSuccessor(ctx context.Context, c *cert) (*tls.Certificate, error) {
	ctx, cancel := context.WithTimeout(ctx, replaceTimeout)
	defer cancel()
	name := c.names()[0] // certmagic issues a certificate for each name
	magic := r.managerFor(ctx, name)
	if magic == nil {
		return nil, errUnmanaged
	}

	if c.replacement.successor.Load() == nil {
		if err := r.renewOnce(ctx, magic, name, c); err != nil {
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
func (r *replacer) renewOnce(ctx context.Context, magic *certmagic.Config, name string, c *cert) error {
	storage := magic.Storage
	safeName := certmagic.StorageKeys.Safe(name)
	lock := "ctstaple_replace_" + safeName
	if err := storage.Lock(ctx, lock); err != nil {
		return fmt.Errorf("locking the storage: %w", err)
	}
	defer func() {
		if err := storage.Unlock(context.WithoutCancel(ctx), lock); err != nil {
			r.storageHealth.failed(err)
		}
	}()

	stored, err := storedChain(ctx, magic, name)
	if errors.Is(err, fs.ErrNotExist) {
		return errUnmanaged
	}
	if err != nil {
		return err
	}
	key := path.Join(replacementsPrefix, safeName+".json")
	h, err := loadHistory(ctx, storage, key)
	if err != nil {
		return err
	}
	if stored.fingerprint != c.fingerprint {
		if h.lists(c.fingerprint) {
			return nil // another server has renewed it, or this one did before a reload
		}
		return errUnmanaged
	}

	if err := h.addAttempt(c.fingerprint, r.cfg.Now()); err != nil {
		return err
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
