package stapler

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	forgetRetiredAfter = time.Hour // expired, renewed, or unknown to Config.Serving
	forgetIdleAfter    = 7 * 24 * time.Hour
	sweepInterval      = 24 * time.Hour
)

// An upkeep does what depends on the time alone, and so must go on while every log is down.
type upkeep struct {
	cfg        *Config
	tasks      *tasks
	certs      *certTable
	logs       []*logState
	collectors []*collector
	store      *store
	publisher  *publisher
	revoked    *revocations
}

func (u *upkeep) run(ctx context.Context) {
	interval := time.Minute
	for _, log := range u.logs {
		interval = min(interval, log.interval)
	}

	var swept time.Time
	for {
		sleep(ctx, interval)
		if ctx.Err() != nil {
			return
		}
		u.forgetUnserved()
		u.reviewCerts()
		if time.Since(swept) > sweepInterval {
			swept = time.Now()
			u.tasks.spawn(func() { u.sweepStorage(ctx) })
		}
	}
}

// reviewCerts withdraws expired staples and retries replacements. While a log or a committee is
// down it also has the storage read again, since another server of the cluster may still reach it.
// The committees of a log that is down are still asked, since they may have heard of a revocation.
func (u *upkeep) reviewCerts() {
	failing := slices.ContainsFunc(u.logs, func(log *logState) bool { return log.failure() != nil }) ||
		slices.ContainsFunc(u.collectors, func(k *collector) bool { return k.committee.failure() != nil })
	for c := range u.certs.all() {
		u.publisher.update(c)
		if c.needsReplacing() {
			u.revoked.toReplace.push(c)
		}
		if failing && !c.isRevoked() {
			u.store.schedule(c)
		}
		for _, k := range u.collectors {
			if k.committee.log.failure() != nil {
				k.schedule(c)
			}
		}
	}
}

// sweepStorage leaves the storage alone until the Stapler is in use.
func (u *upkeep) sweepStorage(ctx context.Context) {
	if u.certs.size() > 0 {
		u.store.sweep(ctx)
	}
}

// lineage is the same for a certificate and its renewals, and differs for RSA beside ECDSA.
func (id *identity) lineage() string { return fmt.Sprint(id.leaf().PublicKeyAlgorithm, id.names()) }

// forgetUnserved drops the certificates that the server seems to have no more use for.
func (u *upkeep) forgetUnserved() {
	now := u.cfg.Now()
	certs := slices.Collect(u.certs.all())
	newest := make(map[string]time.Time)
	for _, c := range certs {
		if c.unusable == nil && c.leaf().NotBefore.After(newest[c.lineage()]) {
			newest[c.lineage()] = c.leaf().NotBefore
		}
	}

	for _, c := range certs {
		retired := c.unusable != nil || now.After(c.leaf().NotAfter) || c.leaf().NotBefore.Before(newest[c.lineage()])
		serving := u.cfg.serving(c)
		idle, active, wasServing := c.usage.endRound(now, serving)

		var forget bool
		switch {
		case active:
		case wasServing:
			forget = true // the server has dropped it
		case c.replacement.successor.Load() != nil && !now.After(c.leaf().NotAfter):
			// The caller may have kept the revoked certificate, and its successor must then be served.
		case retired || u.cfg.Serving != nil:
			forget = idle > forgetRetiredAfter
		default:
			forget = idle > forgetIdleAfter
		}
		if forget {
			u.certs.forget(c)
		}
	}
	u.revoked.dropExpired(now)
}

// A usage records when the server last needed a certificate.
type usage struct {
	used atomic.Bool // since the last round of upkeep

	mu         sync.Mutex // guards lastUsed and wasServing
	lastUsed   time.Time
	wasServing bool // Config.Serving has said so at least once
}

// touch records a use. It writes only once between two rounds of upkeep, so that handshakes on
// different cores do not contend for the cache line.
func (u *usage) touch() {
	if !u.used.Load() {
		u.used.Store(true)
	}
}

// noteServing records what Config.Serving says of a certificate that may be gone before the next round.
func (u *usage) noteServing(serving bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.wasServing = u.wasServing || serving
}

// endRound closes a round of upkeep. The certificate was active in it if it was touched or is serving.
func (u *usage) endRound(now time.Time, serving bool) (idle time.Duration, active, wasServing bool) {
	used := u.used.Swap(false)
	active = used || serving
	u.noteServing(serving)

	u.mu.Lock()
	defer u.mu.Unlock()
	if active {
		u.lastUsed = now
	}
	return now.Sub(u.lastUsed), active, u.wasServing
}

// inherit copies was into u, which no other goroutine has yet. It also asks whether the certificate is
// being served: the new configuration may drop it before any round of upkeep has seen that.
func (u *usage) inherit(was *usage, serving func() bool) {
	was.mu.Lock()
	u.used.Store(was.used.Load())
	u.lastUsed = was.lastUsed
	u.wasServing = was.wasServing
	was.mu.Unlock()

	if !u.wasServing {
		u.wasServing = serving()
	}
}
