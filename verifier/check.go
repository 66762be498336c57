package verifier

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/certproof"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// peerProofs is the result of checking a peer's staples. It depends on neither the time nor the
// policy, so handshakes share it through the cache. Only its atomic values ever change.
type peerProofs struct {
	err      error        // why there are no staples to look at
	id       proof.CertID // zero if nothing could prove the peer current
	notAfter time.Time
	staples  []checkedStaple
	audited  atomic.Bool // the staples have been queued for the auditor
}

// A checkedStaple is one staple after its signature and proofs have been checked.
type checkedStaple struct {
	Staple
	encoded []byte // if Err is nil
	revoked bool   // its proof of presence says so, or a cosigner has shown it; Err says which

	// currentAt is the latest time, in Unix milliseconds, at which its log is known to have held the
	// certificate current: that of the head, until the log's feed moves it on. It is set if Err is nil.
	currentAt *atomic.Int64
}

func (s *checkedStaple) isFresh(now time.Time) bool { return s.Err == nil && !now.After(s.ValidUntil) }

func (p *peerProofs) identified() bool { return p.id != proof.CertID{} }

func (p *peerProofs) anyRevoked() bool {
	return slices.ContainsFunc(p.staples, func(s checkedStaple) bool { return s.revoked })
}

func (p *peerProofs) anyFresh(now time.Time) bool {
	return slices.ContainsFunc(p.staples, func(s checkedStaple) bool { return s.isFresh(now) })
}

// freshUntil returns when each fresh staple ages out, the latest first.
func (p *peerProofs) freshUntil(now time.Time) []time.Time {
	var ends []time.Time
	for i := range p.staples {
		if p.staples[i].isFresh(now) {
			ends = append(ends, p.staples[i].ValidUntil)
		}
	}
	slices.SortFunc(ends, func(a, b time.Time) int { return b.Compare(a) })
	return ends
}

// anyValid reports whether any of the staples verified, fresh or not.
func (p *peerProofs) anyValid() bool {
	for i := range p.staples {
		if p.staples[i].Err == nil {
			return true
		}
	}
	return false
}

// anyUncosigned reports whether any of the staples verified in all but its cosignatures.
func (p *peerProofs) anyUncosigned() bool {
	return slices.ContainsFunc(p.staples, func(s checkedStaple) bool { return errors.Is(s.Err, ErrNotCosigned) })
}

// A checker verifies the signatures and proofs in staples, and caches the results. Whether they
// are fresh, and enough, is for the [policy] to say.
type checker struct {
	logs       map[proof.LogHint]*proof.Log
	committees map[*proof.Log]committees
	maxAge     time.Duration // only to fill in Staple.ValidUntil
	fetch      bool          // a peer needs no staple
	cache      *cache
}

func newChecker(cfg Config) (*checker, error) {
	logs := map[proof.LogHint]*proof.Log{}
	byLog := map[*proof.Log]committees{}
	for _, log := range cfg.Logs {
		hint := log.ID().Hint()
		if other := logs[hint]; other != nil {
			return nil, fmt.Errorf("the logs at %s and %s have the same ID: list each log once", other.URL(), log.URL())
		}
		logs[hint] = log
		byLog[log] = committeesOf(cfg, log)
	}
	return &checker{logs: logs, committees: byLog, maxAge: cfg.MaxAge, fetch: cfg.Fetch, cache: newCache(cfg.CacheBytes)}, nil
}

// check returns what the peer's staples prove, from the cache if it can.
func (c *checker) check(p peer) *peerProofs {
	if p.issuer == nil {
		return &peerProofs{err: noChain(p)}
	}
	return c.cache.get(p, c.verify)
}

// verify does the expensive work: at most [x509ext.MaxStaples] signatures and pairing checks, or
// two pairing checks for each committee of a staple's log.
func (c *checker) verify(p peer) *peerProofs {
	staples, inCertificate, unusable := c.unpack(p)
	if unusable != nil && !c.fetch {
		return &peerProofs{err: unusable}
	}
	id, err := proof.NewCertID(p.leaf, p.issuer)
	if err != nil {
		return &peerProofs{err: fmt.Errorf("%w: %w", ErrMalformed, err)}
	}

	proofs := &peerProofs{err: unusable, id: id, notAfter: p.leaf.NotAfter, staples: make([]checkedStaple, len(staples))}
	for i, encoded := range staples {
		s := &proofs.staples[i]
		s.Size = len(encoded)
		if i >= inCertificate {
			s.Carrier = x509ext.TLS
		}
		staple, err := x509ext.Parse(encoded)
		if err == nil {
			err = c.verifyStaple(s, staple, p.leaf, id)
		}
		s.Err = advise(err)
		if s.Err == nil {
			s.encoded = bytes.Clone(encoded)
		}
	}
	return proofs
}

// unpack returns the peer's encoded staples. The first inCertificate are from the X.509 carrier.
func (c *checker) unpack(p peer) (staples [][]byte, inCertificate int, err error) {
	staples, err = x509ext.FromCertificate(p.carrier)
	if err != nil {
		return nil, 0, advise(err)
	}
	inCertificate = len(staples)
	for staple := range p.tlsStaples {
		staples = append(staples, staple)
		if len(staples) > x509ext.MaxStaples {
			return nil, 0, advise(fmt.Errorf("%w: more than %d staples", ErrMalformed, x509ext.MaxStaples))
		}
	}

	switch {
	case len(staples) > 0:
		return staples, inCertificate, nil
	case c.fetch:
		return nil, 0, ErrNoStaple
	}
	return nil, 0, fmt.Errorf("%w (the peer must run a stapler; if it does, the certificate may be revoked or its log out of reach)", ErrNoStaple)
}

// verifyStaple fills in s as far as it gets. The cheap checks come first.
func (c *checker) verifyStaple(s *checkedStaple, staple x509ext.Staple, leaf *x509.Certificate, id proof.CertID) (err error) {
	s.PresenceSize = len(staple.Presence)

	s.Log = c.logs[staple.Head.Log]
	if s.Log == nil {
		return fmt.Errorf("staple %w, whose ID starts with %v", ErrUnknownLog, staple.Head.Log)
	}
	s.Head, err = s.Log.VerifyHead(staple.Head)
	if err != nil {
		return err
	}
	s.ValidUntil = s.Head.Expiry(c.maxAge)

	status, err := c.verifyProofs(s, staple, leaf, id)
	if err != nil {
		return err
	}
	switch status {
	case proof.Current:
		s.currentAt = new(atomic.Int64)
		s.currentAt.Store(s.Head.Time().UnixMilli())
		return nil
	case proof.Revoked:
		s.revoked = true
		return revokedAt(s.Log)
	}
	return fmt.Errorf("%w: the proof of presence shows the certificate as %v", ErrWrongProof, status)
}

// verifyProofs returns the status that a staple's proofs show under s.Head.
func (c *checker) verifyProofs(s *checkedStaple, staple x509ext.Staple, leaf *x509.Certificate, id proof.CertID) (proof.Status, error) {
	if required := c.committees[s.Log]; len(required) > 0 {
		return required.verify(s, staple, leaf, id)
	}
	offered := certproof.Offered{Presence: staple.Presence, Currency: staple.Currency[:], Compact: staple.Presence == nil}
	verified, err := certproof.Verify(s.Head, leaf, id, offered)
	return verified.Status, err
}
