package verifier

import (
	"crypto/sha256"
	"crypto/tls"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	// maxResumeMargin is how long a resumed handshake may take without its staple ageing out midway.
	maxResumeMargin = time.Minute

	// maxOffered bounds the certificates whose TLS 1.2 sessions are resumed with the TLS carrier.
	maxOffered = 1024
)

// A sessionCache hides the sessions that a handshake would be refused on.
type sessionCache struct {
	tls.ClientSessionCache
	v       *Verifier
	exempts func(serverName string) bool
}

func (v *Verifier) guardSessions(cfg *tls.Config, exempts func(serverName string) bool) {
	if cfg.ClientSessionCache != nil {
		cfg.ClientSessionCache = &sessionCache{cfg.ClientSessionCache, v, exempts}
	}
}

func (c *sessionCache) Get(key string) (*tls.ClientSessionState, bool) {
	session, ok := c.ClientSessionCache.Get(key)
	if !ok || c.exempts(key) {
		return session, ok
	}
	if _, state, err := session.ResumptionState(); err != nil || state == nil || !c.v.mayResume(state) {
		return nil, false
	}
	return session, true
}

// mayResume reports whether a handshake that resumes the session now will be accepted. It judges
// the staple inside the session, so a renewed ticket gains nothing, and the cache may be shared or
// persistent. A wrong yes would cost a failed handshake, never a missed check.
func (v *Verifier) mayResume(state *tls.SessionState) bool {
	encoded, err := state.Bytes()
	if err != nil {
		return false
	}
	defer clear(encoded) // it holds the session's secret
	s, ok := parseSession(encoded)
	if !ok || s.anonymous {
		return ok
	}
	now := v.cfg.Now()
	e := v.examine(s.claim)
	until, err := v.judge(e, now)
	if err != nil || until.Sub(now) < v.resumeMargin() {
		return false
	}
	inSCTs := slices.ContainsFunc(e.staples, func(s checked) bool { return s.Carrier == x509ext.TLS })
	return s.version >= tls.VersionTLS13 || !inSCTs || v.offered.put(s.claim, e, until, now)
}

func (v *Verifier) resumeMargin() time.Duration {
	margin := maxResumeMargin
	for _, log := range v.cfg.Logs {
		margin = min(margin, log.ValidFor()/4)
	}
	if v.cfg.MaxAge > 0 {
		margin = min(margin, v.cfg.MaxAge/4)
	}
	return margin
}

// examineConnection returns the evidence for a connection's certificate.
//
// A resumed TLS 1.2 session shows its old certificate with the server's present SCTs, which are
// for another certificate once the server has changed it. The session's own staple counts then.
func (v *Verifier) examineConnection(cs *tls.ConnectionState, now time.Time) (*evidence, claim) {
	c := claimOfConnection(cs)
	e := v.examine(c)
	if !cs.DidResume || cs.Version >= tls.VersionTLS13 || c.issuer == nil || v.revoker(e) != nil {
		return e, c
	}
	if _, err := v.judge(e, now); err != nil {
		if original := v.offered.get(c); original != nil {
			return original, c
		}
	}
	return e, c
}

// offered holds, for each certificate, the best evidence that a TLS 1.2 session was offered on.
// Unlike the cache it forgets nothing that is fresh.
type offered struct {
	mu     sync.Mutex
	offers map[offerKey]offer
}

type offerKey struct{ leaf, issuerKey [sha256.Size]byte }

type offer struct {
	evidence *evidence
	until    time.Time
}

func offerKeyOf(c claim) offerKey {
	return offerKey{sha256.Sum256(c.leaf.Raw), sha256.Sum256(c.issuer.RawSubjectPublicKeyInfo)}
}

// put returns false if there is no room.
func (o *offered) put(c claim, e *evidence, until, now time.Time) bool {
	key := offerKeyOf(c)
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.offers == nil {
		o.offers = map[offerKey]offer{}
	}
	old, known := o.offers[key]
	if !known && len(o.offers) >= maxOffered {
		maps.DeleteFunc(o.offers, func(_ offerKey, f offer) bool { return now.After(f.until) })
		if len(o.offers) >= maxOffered {
			return false
		}
	}
	if until.After(old.until) {
		o.offers[key] = offer{e, until}
	}
	return true
}

func (o *offered) get(c claim) *evidence {
	key := offerKeyOf(c)
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.offers[key].evidence
}
