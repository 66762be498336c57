package verifier

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/certproof"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// peerProofs is the result of checking a peer's staples. It depends on neither the time nor the
// policy, so handshakes share it through the cache. Only audited ever changes.
type peerProofs struct {
	err     error // why there are no staples to look at
	id      proof.CertID
	staples []checkedStaple
	audited atomic.Bool // the staples have been queued for the auditor
}

// A checkedStaple is one staple after its signature and proofs have been checked.
type checkedStaple struct {
	Staple
	encoded []byte // if Err is nil
	revoked bool   // its proof of presence says so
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

// A checker verifies the signatures and proofs in staples, and caches the results. Whether they
// are fresh, and enough, is for the [policy] to say.
type checker struct {
	logs   map[proof.LogHint]*proof.Log
	maxAge time.Duration // only to fill in Staple.ValidUntil
	cache  *cache
}

func newChecker(cfg Config) (*checker, error) {
	logs := map[proof.LogHint]*proof.Log{}
	for _, log := range cfg.Logs {
		hint := log.ID().Hint()
		if other := logs[hint]; other != nil {
			return nil, fmt.Errorf("the logs at %s and %s have the same ID: list each log once", other.URL(), log.URL())
		}
		logs[hint] = log
	}
	return &checker{logs: logs, maxAge: cfg.MaxAge, cache: newCache(cfg.CacheBytes)}, nil
}

// check returns what the peer's staples prove, from the cache if it can.
func (c *checker) check(p peer) *peerProofs {
	if p.issuer == nil {
		return &peerProofs{err: noChain(p)}
	}
	return c.cache.get(p, c.verify)
}

// verify does the expensive work: at most [x509ext.MaxStaples] signatures and pairing checks.
func (c *checker) verify(p peer) *peerProofs {
	staples, err := x509ext.FromCertificate(p.carrier)
	if err != nil {
		return &peerProofs{err: advise(err)}
	}
	inCertificate := len(staples)
	for staple := range p.tlsStaples {
		staples = append(staples, staple)
		if len(staples) > x509ext.MaxStaples {
			return &peerProofs{err: advise(fmt.Errorf("%w: more than %d staples", ErrMalformed, x509ext.MaxStaples))}
		}
	}
	if len(staples) == 0 {
		return &peerProofs{err: fmt.Errorf("%w (the peer must run a stapler; if it does, the certificate may be revoked or its log out of reach)", ErrNoStaple)}
	}

	id, err := proof.NewCertID(p.leaf, p.issuer)
	if err != nil {
		return &peerProofs{err: fmt.Errorf("%w: %w", ErrMalformed, err)}
	}
	proofs := &peerProofs{id: id, staples: make([]checkedStaple, len(staples))}
	for i, encoded := range staples {
		s := &proofs.staples[i]
		s.Size = len(encoded)
		if i >= inCertificate {
			s.Carrier = x509ext.TLS
		}
		s.Err = advise(c.verifyStaple(s, encoded, p.leaf, id))
		if s.Err == nil {
			s.encoded = bytes.Clone(encoded)
		}
	}
	return proofs
}

// verifyStaple fills in s as far as it gets. The cheap checks come first.
func (c *checker) verifyStaple(s *checkedStaple, encoded []byte, leaf *x509.Certificate, id proof.CertID) error {
	staple, err := x509ext.Parse(encoded)
	if err != nil {
		return err
	}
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

	offered := certproof.Offered{Presence: staple.Presence, Currency: staple.Currency[:], Compact: staple.Presence == nil}
	verified, err := certproof.Verify(s.Head, leaf, id, offered)
	if err != nil {
		return err
	}
	switch verified.Status {
	case proof.Current:
		return nil
	case proof.Revoked:
		s.revoked = true
		return revokedAt(s.Log)
	}
	return fmt.Errorf("%w: the proof of presence shows the certificate as %v", ErrWrongProof, verified.Status)
}
