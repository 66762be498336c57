package verifier

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/internal/protocol/certproof"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A claim is what a peer presented, not yet checked. It shares memory with the handshake.
type claim struct {
	leaf, issuer *x509.Certificate // issuer is nil if there is no verified chain
	carrier      []byte            // the X.509 carrier, if any
	scts         [][]byte          // real SCTs and TLS carriers
}

func newClaim(chains [][]*x509.Certificate) claim {
	var c claim
	for _, chain := range chains {
		// Whatever the path, the next certificate holds the one key that signed the leaf.
		if len(chain) > 1 {
			return claim{leaf: chain[0], issuer: chain[1]}
		}
		if len(chain) == 1 {
			// The ID binds the issuer's key, so no proof holds for a leaf that only looks self-signed.
			if c.leaf = chain[0]; bytes.Equal(c.leaf.RawIssuer, c.leaf.RawSubject) {
				c.issuer = c.leaf
			}
		}
	}
	return c
}

func claimOfChain(rawCerts [][]byte, chains [][]*x509.Certificate) claim {
	c := newClaim(chains)
	for i := len(rawCerts) - 1; i > 0 && c.carrier == nil; i-- {
		if x509ext.IsCarrier(rawCerts[i]) {
			c.carrier = rawCerts[i]
		}
	}
	return c
}

func claimOfConnection(cs *tls.ConnectionState) claim {
	c := newClaim(cs.VerifiedChains)
	c.scts = cs.SignedCertificateTimestamps
	for i := len(cs.PeerCertificates) - 1; i > 0 && c.carrier == nil; i-- {
		if raw := cs.PeerCertificates[i].Raw; x509ext.IsCarrier(raw) {
			c.carrier = raw
		}
	}
	if c.leaf == nil && len(cs.PeerCertificates) > 0 {
		c.leaf = cs.PeerCertificates[0]
	}
	return c
}

// evidence is what a claim proves whatever the time and the policy.
type evidence struct {
	err     error // why there are no staples to look at
	id      proof.CertID
	staples []checked
	audited atomic.Bool // the staples have been queued for the auditor
}

// checked is one staple after its signature and proofs have been checked.
type checked struct {
	Staple
	encoded []byte // if Err is nil
	revoked bool   // its proof of presence says so
}

// holds reports whether any of the staples is a proof, fresh or not.
func (e *evidence) holds() bool {
	for i := range e.staples {
		if e.staples[i].Err == nil {
			return true
		}
	}
	return false
}

// examine returns the evidence in c, from the cache if it can.
func (v *Verifier) examine(c claim) *evidence {
	if c.issuer == nil {
		advice := "a staple adds to chain validation: turn InsecureSkipVerify off, or on a server verify client certificates"
		if c.leaf != nil {
			advice += "; trust the certificate's CA, not the certificate itself"
		}
		return &evidence{err: fmt.Errorf("%w (%s)", ErrNoChain, advice)}
	}
	return v.cache.get(c, v.verify)
}

// verify does the expensive work: at most [x509ext.MaxStaples] signatures and pairing checks.
func (v *Verifier) verify(c claim) *evidence {
	staples, err := x509ext.FromCertificate(c.carrier)
	if err != nil {
		return &evidence{err: advise(err)}
	}
	inCertificate := len(staples)
	for _, sct := range c.scts {
		if staple, ok := x509ext.FromSCT(sct); ok {
			if staples = append(staples, staple); len(staples) > x509ext.MaxStaples {
				return &evidence{err: advise(fmt.Errorf("%w: more than %d staples", ErrMalformed, x509ext.MaxStaples))}
			}
		}
	}
	if len(staples) == 0 {
		return &evidence{err: fmt.Errorf("%w (the peer must run a stapler; if it does, the certificate may be revoked or its log out of reach)", ErrNoStaple)}
	}
	e := &evidence{staples: make([]checked, len(staples))}
	if e.id, err = proof.NewCertID(c.leaf, c.issuer); err != nil {
		return &evidence{err: fmt.Errorf("%w: %w", ErrMalformed, err)}
	}
	for i, encoded := range staples {
		s := &e.staples[i]
		if s.Size = len(encoded); i >= inCertificate {
			s.Carrier = x509ext.TLS
		}
		if s.Err = advise(v.verifyStaple(s, encoded, c.leaf, e.id)); s.Err == nil {
			s.encoded = bytes.Clone(encoded)
		}
	}
	return e
}

// verifyStaple fills in s as far as it gets. The cheap checks come first.
func (v *Verifier) verifyStaple(s *checked, encoded []byte, leaf *x509.Certificate, id proof.CertID) error {
	staple, err := x509ext.Parse(encoded)
	if err != nil {
		return err
	}
	s.PresenceSize = len(staple.Presence)
	if s.Log = v.logs[staple.Head.Log]; s.Log == nil {
		return fmt.Errorf("staple %w, whose ID starts with %v", ErrUnknownLog, staple.Head.Log)
	}
	if s.Head, err = s.Log.VerifyHead(staple.Head); err != nil {
		return err
	}
	s.ValidUntil = s.Head.Expiry(v.cfg.MaxAge)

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
