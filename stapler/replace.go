package stapler

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"
)

const (
	replaceTimeout = 10 * time.Minute
	maxReplacing   = 8 // certificates at a time, so that one slow order holds up no other name
)

var errUnmanaged = errors.New("it is not managed by certmagic, so you must replace it, with a new key")

// A replacer gets revoked certificates out of certmagic's cache. It keeps no plan. For each, at every
// round of upkeep, it looks at the cache, the configuration and the storage as they are then:
//
//	in the cache, as managed  name allowed  successor in the storage
//	no                                                                nothing to do
//	yes                       no                                      evict it
//	yes                       yes           yes                       load that, and evict it
//	yes                       yes           no                        order one, and go on as above
//
// So a reload, a restart or another server may come between any two steps. A successor that is
// revoked too is found out by its first fetch, and gets the same treatment.
//
// A certificate that a log refuses as revoked is replaced as well. Since a refusal is not signed, it
// is allowed fewer orders, and never has a certificate evicted with nothing in its place.
type replacer struct {
	cfg           *Config
	tasks         *tasks
	keeper        *keeper
	revoked       *revocations
	storageHealth *storageHealth
	managed       atomic.Pointer[certmagic.Config] // from Manage
}

// manageWith makes magic the manager of every name, unless Config.ManagerFor is set.
func (r *replacer) manageWith(magic *certmagic.Config) { r.managed.Store(magic) }

func (r *replacer) managerFor(ctx context.Context, name string) *certmagic.Config {
	if r.cfg.ManagerFor != nil {
		return r.cfg.ManagerFor(ctx, name)
	}
	return r.managed.Load()
}

// run works through the queue of revoked certificates until ctx is done.
func (r *replacer) run(ctx context.Context) {
	workers := make(chan struct{}, maxReplacing)
	r.revoked.toReplace.each(ctx, func(ctx context.Context, c *cert) {
		if len(c.replacement.turn) > 0 {
			return // the next round of upkeep brings it again
		}
		select {
		case workers <- struct{}{}:
		case <-ctx.Done():
			return
		}
		r.tasks.spawn(func() {
			_ = r.replace(ctx, c, false) // the operator has been told
			<-workers
		})
	})
}

// replace does one round for a certificate, and returns why it is still in service although it is
// revoked. With force, the limits on attempts do not apply.
func (r *replacer) replace(ctx context.Context, c *cert, force bool) error {
	if !c.needsReplacing() || c.excluded {
		return nil
	}
	select {
	case c.replacement.turn <- struct{}{}:
		defer func() { <-c.replacement.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}

	err := r.reconcile(ctx, c, force)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	dropped := r.cfg.Serving != nil && !r.cfg.serving(c)
	if errors.Is(err, errUnmanaged) && (dropped || !c.isRevoked()) {
		err = nil // it needs no replacing, or the operator has been told of the log's refusal
	}
	news := c.replacement.record(err)
	if news {
		r.cfg.Logger.Error("cannot replace the revoked certificate", "names", c.names(), "error", err)
		r.cfg.emit(Event{Kind: EventReplaceFailed, Names: c.names(), Err: err})
	}
	return err
}

func (r *replacer) reconcile(ctx context.Context, c *cert, force bool) error {
	ctx, cancel := context.WithTimeout(ctx, replaceTimeout)
	defer cancel()
	magic := r.managerFor(ctx, c.managedName())
	if magic == nil {
		return errUnmanaged
	}
	cached, err := readCache(magic, c.managedName())
	if err != nil {
		return err
	}

	switch {
	case cached.hasFromFile(c), !cached.manages(c) && !c.replacement.wasManaged.Load():
		c.replacement.successor.Store(nil)
		return errUnmanaged
	case !cached.manages(c):
		r.follow(c, cached.managed)
		return nil
	}
	c.replacement.wasManaged.Store(true)
	c.usage.noteServing(r.cfg.serving(c))

	if refusal := askPermission(ctx, magic, c.managedName()); refusal != nil {
		if ctx.Err() != nil || !c.isRevoked() {
			return refusal
		}
		c.replacement.successor.Store(nil)
		cached.evict(c)
		r.cfg.Logger.Warn("dropped the revoked certificate, since its name may not have another", "names", c.names(), "reason", refusal)
		r.cfg.emit(Event{Kind: EventDropped, Names: c.names(), Err: refusal})
		return nil
	}

	loaded, err := abandonable(ctx, func() (certmagic.Certificate, error) { return r.loadSuccessor(ctx, magic, c, force) })
	if err != nil {
		return err
	}
	following := r.follow(c, []certmagic.Certificate{loaded})
	if !following {
		return errors.New("the certificate that certmagic has loaded cannot take its place")
	}
	cached.evict(c)
	r.cfg.Logger.Info("replaced the revoked certificate", "names", c.names())
	r.cfg.emit(Event{Kind: EventReplaced, Names: c.names()})
	return nil
}

// managedName returns the name under which certmagic would manage the certificate. It issues one for each name.
func (id *identity) managedName() string { return strings.ToLower(id.names()[0]) }

// askPermission asks what certmagic asks before it renews on demand. As there, any error is a refusal.
func askPermission(ctx context.Context, magic *certmagic.Config, name string) error {
	if magic.OnDemand == nil || magic.OnDemand.DecisionFunc == nil {
		return nil
	}
	_, err := abandonable(ctx, func() (_ struct{}, err error) {
		// A function that was written for handshakes may count on a ClientHello, and on net/http's recover.
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("the on-demand decision panicked outside a handshake: %v", cause)
			}
		}()
		return struct{}{}, magic.OnDemand.DecisionFunc(ctx, name)
	})
	return err
}

// loadSuccessor puts a successor in certmagic's cache, from the storage or else from the CA.
func (r *replacer) loadSuccessor(ctx context.Context, magic *certmagic.Config, c *cert, force bool) (certmagic.Certificate, error) {
	job := &reissue{
		cfg:      r.cfg,
		health:   r.storageHealth,
		magic:    magic,
		storage:  r.storageHealth.bound(magic.Storage),
		name:     c.managedName(),
		revoked:  c.fingerprint,
		succeeds: func(next identity) bool { return r.succeeds(next, c) },
		limit:    maxAttemptsUnproved,
		force:    force,
	}
	if c.isRevoked() {
		job.limit = maxAttempts
	}
	if err := job.run(ctx); err != nil {
		return certmagic.Certificate{}, err
	}

	loader := *magic
	loader.Storage = job.storage
	loader.LocalCache = nil // it may still hold the revoked one
	loader.OnEvent = nil    // as at a renewal; the event would bring c back to the queue
	loaded, err := loader.CacheManagedCertificate(ctx, job.name)
	if err != nil {
		return certmagic.Certificate{}, fmt.Errorf("loading the new certificate: %w", err)
	}
	return loaded, nil
}

// succeeds reports whether next may take the place of the revoked c, for all that is known yet.
func (r *replacer) succeeds(next identity, c *cert) bool {
	return next.unusable == nil &&
		next.managedName() == c.managedName() &&
		!r.revoked.has(next.fingerprint) &&
		!r.cfg.Now().After(next.leaf().NotAfter) &&
		!bytes.Equal(next.leaf().RawSubjectPublicKeyInfo, c.leaf().RawSubjectPublicKeyInfo)
}

// follow has the latest of the candidates that can succeed c served in its place, and reports whether
// there is one. That is for callers who keep a certificate, as with certmagic's ClientCredentials.
func (r *replacer) follow(c *cert, candidates []certmagic.Certificate) bool {
	for _, candidate := range slices.Backward(candidates) {
		// Even a bad one is tracked, since it is in the cache. A good one gets its staples ahead.
		raw := candidate.Certificate.Certificate
		r.keeper.track(raw)
		if !r.succeeds(identify(raw), c) {
			continue
		}
		if c.isRevoked() { // which is final, so two certificates never stand in for each other
			c.replacement.successor.Store(&candidate.Certificate)
		}
		return true
	}
	// Otherwise the last successor stays: if that is being replaced too, it leads to the next.
	if len(candidates) == 0 {
		c.replacement.successor.Store(nil)
	}
	return false
}
