package stapler

import (
	"bytes"
	"fmt"
	"slices"
	"time"
)

const (
	forgetRetiredAfter = time.Hour // expired, renewed, or unknown to Config.Serving
	forgetIdleAfter    = 7 * 24 * time.Hour
	sweepInterval      = 24 * time.Hour
)

// runUpkeep does what depends on the time alone, and so must go on while every log is down.
func (s *Stapler) runUpkeep() {
	interval := time.Minute
	for _, src := range s.sources {
		interval = min(interval, src.interval)
	}
	var swept time.Time
	for sleep(s.ctx, interval); s.ctx.Err() == nil; sleep(s.ctx, interval) {
		s.forgetUnserved()
		failing := slices.ContainsFunc(s.sources, func(src *source) bool { return src.failure() != nil })
		for c := range s.all() {
			if s.update(c); c.isRevoked() {
				s.toReplace.push(c)
			} else if failing {
				s.toStore.push(c)
			}
		}
		if time.Since(swept) > sweepInterval {
			swept = time.Now()
			s.spawn(func() { s.sweepStorage(s.ctx) })
		}
	}
}

func (c *cert) isRevoked() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.revoked
}

// lineage is the same for a certificate and its renewals, and differs for RSA beside ECDSA.
func (c *cert) lineage() string { return fmt.Sprint(c.leaf().PublicKeyAlgorithm, c.names()) }

func (s *Stapler) forgetUnserved() {
	now := s.cfg.Now()
	certs := slices.Collect(s.all())
	newest := make(map[string]time.Time)
	for _, c := range certs {
		if c.unusable == nil && c.leaf().NotBefore.After(newest[c.lineage()]) {
			newest[c.lineage()] = c.leaf().NotBefore
		}
	}
	for _, c := range certs {
		retired := c.unusable != nil || now.After(c.leaf().NotAfter) || c.leaf().NotBefore.Before(newest[c.lineage()])
		if s.unserved(c, retired, now) {
			s.forget(c)
		}
	}
	s.revoked.Range(func(key, notAfter any) bool {
		if now.After(notAfter.(time.Time)) {
			s.revoked.Delete(key)
		}
		return true
	})
}

// serving reports whether Config.Serving says that the server still has c.
func (s *Stapler) serving(c *cert) bool {
	return s.cfg.Serving != nil && c.unusable == nil && s.cfg.Serving(c.leaf())
}

func (s *Stapler) unserved(c *cert, retired bool, now time.Time) bool {
	serving := s.serving(c)
	used := c.used.Swap(false)

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.wasServing = c.wasServing || serving; used || serving {
		c.lastUsed = now
		return false
	}
	idle := now.Sub(c.lastUsed)
	switch {
	case c.wasServing:
		return true
	case c.successor.Load() != nil && !now.After(c.leaf().NotAfter):
		return false // certmagic may still pick it, and then it must not be served
	case retired || s.cfg.Serving != nil:
		return idle > forgetRetiredAfter
	}
	return idle > forgetIdleAfter
}

// Inherit copies what old knows, so that a server that replaces its Stapler to change its
// configuration loses no staple, whatever the logs and the storage are doing. Call it before s is
// used. Both remain usable; closing old is up to the caller.
func (s *Stapler) Inherit(old *Stapler) {
	from := make([]int, len(s.sources)) // old's index of each log, or -1
	for i, src := range s.sources {
		if from[i] = slices.IndexFunc(old.sources, src.sameLog); from[i] < 0 {
			continue
		}
		if was := old.sources[from[i]]; was.log.URL() == src.log.URL() {
			condition := was.condition()
			src.mu.Lock()
			src.health = condition
			src.mu.Unlock()
		}
	}
	sameEncoding := s.cfg.Carrier == old.cfg.Carrier && s.cfg.Compact == old.cfg.Compact && len(s.sources) == len(old.sources)
	for was := range old.all() {
		c := s.newCert(was.identity)
		c.inherit(was, from)
		// The new configuration may be about to drop it, before any round of upkeep has seen it served.
		c.wasServing = c.wasServing || s.serving(c)
		if sameEncoding {
			c.bundle.Store(was.bundle.Load())
		}
		if s.publish(c, false); s.insert(c) {
			s.resume(c)
		}
	}
}

func (src *source) sameLog(other *source) bool {
	a, b := src.log, other.log
	return a.ID() == b.ID() && a.ValidFor() == b.ValidFor() && bytes.Equal(a.AccumulatorKey(), b.AccumulatorKey())
}

func (c *cert) inherit(was *cert, from []int) {
	was.mu.Lock()
	slots := c.slots
	c.facts = was.facts
	for i, j := range from {
		if j >= 0 {
			slots[i] = was.slots[j]
		}
	}
	c.slots = slots
	was.mu.Unlock()
	c.used.Store(was.used.Load())
	c.successor.Store(was.successor.Load())
	if c.issuer == nil && !c.ignored() {
		c.findIssuer(c.chain)
	}
}

// resume queues an inherited certificate where it is due, or frequent reloads would put off every
// refresh.
func (s *Stapler) resume(c *cert) {
	s.toStore.push(c)
	if c.isRevoked() {
		s.revoked.Store(c.fingerprint, c.leaf().NotAfter)
		s.toReplace.push(c)
	}
	for i, src := range s.sources {
		p := c.slot(i).proofs
		if p != nil {
			src.client.Remember(p.Head)
			src.anchored.Store(true)
		}
		if p == nil || s.cfg.Now().Sub(p.Head.Time()) > src.interval/2 {
			src.routine.push(c)
		}
	}
}
