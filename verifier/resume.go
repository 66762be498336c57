package verifier

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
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

// resumption decides which TLS sessions may be resumed. A resumed handshake shows the staple of
// the original one. Once that has aged out the session is hidden from crypto/tls, which then makes
// a full handshake and gets a fresh staple, where resuming would have been refused.
type resumption struct {
	chains  chainBuilder
	checker *checker
	judge   *judge
	now     func() time.Time
	margin  time.Duration // how long a session's staples must still be fresh for
	offered offered
}

func newResumption(cfg Config, checker *checker, judge *judge) *resumption {
	margin := maxResumeMargin
	for _, log := range cfg.Logs {
		margin = min(margin, log.ValidFor()/4)
	}
	if cfg.MaxAge > 0 {
		margin = min(margin, cfg.MaxAge/4)
	}
	return &resumption{chains: cfg.Chains, checker: checker, judge: judge, now: cfg.Now, margin: margin}
}

// guardClient makes a client offer only sessions that may be resumed, or whose server is exempt.
func (r *resumption) guardClient(cfg *tls.Config, exempts func(serverName string) bool) {
	if cfg.ClientSessionCache != nil {
		cfg.ClientSessionCache = &sessionCache{ClientSessionCache: cfg.ClientSessionCache, resumption: r, exempts: exempts}
	}
}

// guardServer makes a server ignore the tickets of sessions that may not be resumed.
// cfg must have UnwrapSession set.
func (r *resumption) guardServer(cfg *tls.Config) {
	unwrap := cfg.UnwrapSession
	cfg.UnwrapSession = func(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
		session, err := unwrap(ticket, cs)
		if err != nil || session == nil || !r.mayResume(session) {
			return nil, err
		}
		return session, nil
	}
}

// A sessionCache hides the sessions that a handshake would be refused on.
type sessionCache struct {
	tls.ClientSessionCache
	resumption *resumption
	exempts    func(serverName string) bool
}

func (c *sessionCache) Get(key string) (*tls.ClientSessionState, bool) {
	session, ok := c.ClientSessionCache.Get(key)
	if !ok || c.exempts(key) {
		return session, ok
	}
	_, state, err := session.ResumptionState()
	if err != nil || state == nil || !c.resumption.mayResume(state) {
		return nil, false
	}
	return session, true
}

// mayResume reports whether a handshake that resumes the session now will be accepted. It judges
// the staple inside the session, so a renewed ticket gains nothing, and the cache may be shared or
// persistent. A wrong yes would cost a failed handshake, never a missed check.
func (r *resumption) mayResume(state *tls.SessionState) bool {
	encoded, err := state.Bytes()
	if err != nil {
		return false
	}
	defer clear(encoded) // it holds the session's secret
	s, ok := parseSession(encoded)
	if !ok || s.anonymous {
		return ok
	}

	now := r.now()
	s.peer = r.chains.complete(s.peer, s.sent)
	proofs := r.checker.check(s.peer)
	ruled := r.judge.fromMemory(evidence{shown: proofs})
	if ruled.err != nil || ruled.until.Sub(now) < r.margin {
		return false
	}

	inSCTs := slices.ContainsFunc(proofs.staples, func(s checkedStaple) bool { return s.Carrier == x509ext.TLS })
	if s.version >= tls.VersionTLS13 || !inSCTs {
		return true
	}
	return r.offered.put(s.peer, proofs, ruled.until, now) // for proofsForTLS12
}

// proofsForTLS12 returns the proofs to judge a resumed TLS 1.2 session by.
//
// Such a session shows its old certificate with the server's present SCTs, which are for another
// certificate once the server has changed it. If the proofs shown fail for any reason but a
// revocation, those in the session count instead.
func (r *resumption) proofsForTLS12(p peer, shown *peerProofs, now time.Time) *peerProofs {
	if p.issuer == nil {
		return shown
	}
	if err := r.judge.rule(evidence{shown: shown}, now).err; err == nil || errors.Is(err, ErrRevoked) {
		return shown
	}
	if original := r.offered.get(p); original != nil {
		return original
	}
	return shown
}

// offered holds, for each certificate, the freshest proofs of a TLS 1.2 session that was let
// resume. Unlike the cache it never evicts what is fresh, since a handshake may depend on it.
type offered struct {
	mu     sync.Mutex // guards offers
	offers map[offerKey]offer
}

type offerKey struct{ leaf, issuerKey [sha256.Size]byte }

type offer struct {
	proofs *peerProofs
	until  time.Time
}

func offerKeyOf(p peer) offerKey {
	return offerKey{leaf: sha256.Sum256(p.leaf.Raw), issuerKey: sha256.Sum256(p.issuer.RawSubjectPublicKeyInfo)}
}

// put returns false if there is no room.
func (o *offered) put(p peer, proofs *peerProofs, until, now time.Time) bool {
	key := offerKeyOf(p)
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
		o.offers[key] = offer{proofs: proofs, until: until}
	}
	return true
}

func (o *offered) get(p peer) *peerProofs {
	key := offerKeyOf(p)
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.offers[key].proofs
}
