package stapler

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/caddyserver/certmagic"
)

// A reissue sees to it that the storage holds a successor to one revoked certificate. It orders one
// only if there is none, whoever put it there, and under a lock that the cluster shares.
type reissue struct {
	cfg     *Config
	health  *storageHealth
	magic   *certmagic.Config
	storage boundedStorage // magic's

	name     string
	revoked  fingerprint
	succeeds func(identity) bool // whether a certificate may take the revoked one's place
	limit    int                 // on attempts in a day
	force    bool                // ignores the limits on attempts
}

// run returns nil once what certmagic would load for the name is a successor.
func (r *reissue) run(ctx context.Context) error {
	sites, err := r.readSites(ctx)
	if err != nil {
		return err
	}
	if i := siteToLoad(sites); i >= 0 && r.good(sites[i]) {
		return nil
	}

	lock := "ctstaple_replace_" + certmagic.StorageKeys.Safe(r.name)
	if err := r.storage.Lock(ctx, lock); err != nil {
		return fmt.Errorf("locking the storage: %w", err)
	}
	defer func() {
		if err := r.storage.Unlock(context.WithoutCancel(ctx), lock); err != nil {
			r.health.failed(err)
		}
	}()

	sites, err = r.readSites(ctx) // another server may have been first
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(sites, r.good) {
		if err := r.attempt(ctx, sites); err != nil {
			return err
		}
	}
	return r.uncover(ctx)
}

func (r *reissue) readSites(ctx context.Context) ([]site, error) {
	sites, err := readSites(ctx, r.storage, r.magic.Issuers, r.name)
	if err != nil {
		return nil, fmt.Errorf("reading the stored certificate: %w", err)
	}
	return sites, nil
}

func (r *reissue) good(s site) bool { return !s.damaged && r.succeeds(s.identity) }

// attempt orders a certificate, if the name's history allows. The attempt is recorded as a failure
// before it starts, so that a server that keeps crashing does not keep ordering.
func (r *reissue) attempt(ctx context.Context, sites []site) error {
	key := path.Join(replacementsPrefix, certmagic.StorageKeys.Safe(r.name)+".json")
	now := r.cfg.Now()
	before, err := loadHistory(ctx, r.storage, key, now)
	if err != nil {
		return err
	}
	if next := before.nextAttempt(r.limit); now.Before(next) && !r.force {
		return postponed{until: next}
	}

	after := before.withAttempt(r.revoked, now)
	err = storeJSON(ctx, r.storage, key, after)
	if err == nil {
		err = r.order(ctx, sites)
	}
	switch {
	case err == nil:
		after.Failures = 0
	case errors.Is(ctx.Err(), context.Canceled):
		r.cfg.Logger.Info("the replacement of the revoked certificate was interrupted, and does not count as an attempt", "name", r.name)
		after.Attempts = before.Attempts
		after.Failures = before.Failures
	default:
		return err
	}

	if err := storeJSON(context.WithoutCancel(ctx), r.storage, key, after); err != nil {
		r.health.failed(err)
	}
	return err
}

// order has certmagic get a certificate with a new key.
func (r *reissue) order(ctx context.Context, sites []site) error {
	renewable := false
	for _, s := range sites {
		if !s.damaged {
			renewable = true
		} else if err := r.discard(ctx, s); err != nil { // certmagic would neither renew it nor obtain another
			return err
		}
	}

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	magic := *r.magic
	magic.ReusePrivateKeys = false
	magic.ShouldEmitFunc = nil
	magic.OnEvent = stopAtFailure(cancel, r.magic.OnEvent)

	// The methods that end in Sync may prompt on the terminal.
	var err error
	if renewable {
		err = magic.RenewCertAsync(ctx, r.name, true)
	} else {
		err = magic.ObtainCertAsync(ctx, r.name)
	}
	if cause := context.Cause(ctx); err != nil && cause != nil {
		return cause
	}
	return err
}

type eventHandler = func(ctx context.Context, event string, data map[string]any) error

// stopAtFailure returns a handler that ends an order at its first failure. Left alone, certmagic
// would retry for a month.
func stopAtFailure(cancel context.CancelCauseFunc, next eventHandler) eventHandler {
	started := false
	return func(ctx context.Context, event string, data map[string]any) error {
		switch event {
		case "cert_failed":
			failure, _ := data["error"].(error)
			defer cancel(failure)
		case "cert_obtaining":
			if started { // only an issuer's failure has an event of its own
				cancel(errors.New("the order failed; certmagic has logged why"))
				return context.Canceled
			}
			started = true
		}
		if next == nil {
			return nil
		}
		return next(ctx, event, data)
	}
}

// uncover deletes the sites that certmagic would load in place of the successor. One issuer's revoked
// certificate can look later than another's new one, because CAs backdate by different amounts.
func (r *reissue) uncover(ctx context.Context) error {
	sites, err := r.readSites(ctx)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(sites, r.good) {
		return errors.New("the new certificate is not in the storage, or has the old key")
	}
	for i := siteToLoad(sites); !r.good(sites[i]); i = siteToLoad(sites) {
		if err := r.discard(ctx, sites[i]); err != nil {
			return err
		}
		sites = slices.Delete(sites, i, i+1)
	}
	return nil
}

func (r *reissue) discard(ctx context.Context, s site) error {
	r.cfg.Logger.Warn("deleting a stored certificate that is in the way of a good one", "key", s.keys[0], "damaged", s.damaged)
	return s.delete(ctx, r.storage)
}
