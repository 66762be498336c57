package chain

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const (
	maxSignatureChecks = 48
	maxCachedPaths     = 1024
)

// Roots is a set of accepted roots. It is safe for concurrent use.
type Roots struct {
	certs     []*x509.Certificate
	bySubject map[string][]*x509.Certificate

	mu    sync.RWMutex
	paths map[[32]byte]Chain // the issuers found last time, by what was submitted with the leaf
}

// NewRoots returns the set of certs.
func NewRoots(certs []*x509.Certificate) *Roots {
	r := &Roots{bySubject: make(map[string][]*x509.Certificate), paths: make(map[[32]byte]Chain)}
	for _, cert := range certs {
		if !r.has(cert) {
			r.certs = append(r.certs, cert)
			r.bySubject[string(cert.RawSubject)] = append(r.bySubject[string(cert.RawSubject)], cert)
		}
	}
	return r
}

// Certificates returns the roots. The caller must not change them.
func (r *Roots) Certificates() []*x509.Certificate { return r.certs }

func (r *Roots) has(cert *x509.Certificate) bool {
	return slices.ContainsFunc(r.bySubject[string(cert.RawSubject)], cert.Equal)
}

// Build finds a path from ders[0] to a root through the others, which may be in any order. It
// prefers issuers that have not expired at now, but refuses none: see Chain.CheckUnexpired.
func (r *Roots) Build(ders [][]byte, now time.Time) (Chain, error) {
	if len(ders) == 0 {
		return nil, refusal.Errorf(refusal.Malformed, "the chain is empty")
	}
	first, err := Parse(ders[:1])
	if err != nil {
		return nil, err
	}
	leaf := first[0]
	if r.has(leaf) && SelfSigned(leaf) {
		return Chain{leaf}, nil
	}
	if err := checkEncoding(leaf); err != nil {
		return nil, err
	}

	key := pathKey(leaf, ders[1:])
	r.mu.RLock()
	issuers := r.paths[key]
	r.mu.RUnlock()
	if issuers != nil && issuers.CheckUnexpired(now) == nil && Signs(issuers[0], leaf) {
		return append(Chain{leaf}, issuers...), nil
	}

	certs, err := Parse(ders)
	if err != nil {
		return nil, err
	}
	found, err := r.search(certs, now)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.paths) >= maxCachedPaths {
		clear(r.paths)
	}
	r.paths[key] = slices.Clone(found[1:])
	return found, nil
}

func pathKey(leaf *x509.Certificate, others [][]byte) (key [32]byte) {
	h := sha256.New()
	for _, part := range append([][]byte{leaf.RawIssuer, leaf.AuthorityKeyId}, others...) {
		h.Write(binary.BigEndian.AppendUint64(key[:0], uint64(len(part))))
		h.Write(part)
	}
	return [32]byte(h.Sum(key[:0]))
}

type search struct {
	roots  *Roots
	pool   []*x509.Certificate
	now    time.Time
	checks int

	expired Chain // a path that is good but for an expired issuer
	stuck   error // why the last dead end was one
}

func (r *Roots) search(certs []*x509.Certificate, now time.Time) (Chain, error) {
	s := &search{roots: r, pool: certs[1:], now: now}
	if found := s.extend(Chain{certs[0]}); found != nil {
		return found, nil
	}
	if s.expired != nil {
		return s.expired, nil
	}
	return nil, s.stuck
}

func (s *search) extend(path Chain) Chain {
	last := path[len(path)-1]
	roots := s.roots.bySubject[string(last.RawIssuer)]
	why := refusal.Errorf(refusal.UnknownRoot,
		"issuer %q is not a root that this log accepts; if it is an intermediate, add it to the chain", last.Issuer)
	for i, issuer := range slices.Concat(roots, s.pool) {
		if !bytes.Equal(issuer.RawSubject, last.RawIssuer) || slices.ContainsFunc(path, issuer.Equal) {
			continue
		}
		if s.checks++; s.checks > maxSignatureChecks || len(path) == MaxLength {
			why = refusal.Errorf(refusal.BadChain, "the chain is too tangled to search")
			break
		}
		if i >= len(roots) {
			if why = checkIntermediate(issuer); why != nil {
				continue
			}
		}
		if err := checkIssued(issuer, last); err != nil {
			why = refusal.Errorf(refusal.BadChain, "%q was not issued by the known %q: %v", last.Subject, issuer.Subject, err)
			continue
		}
		next := append(slices.Clip(path), issuer)
		if why = nil; i >= len(roots) {
			if found := s.extend(next); found != nil {
				return found
			}
		} else if s.expired = next; next[1:].CheckUnexpired(s.now) == nil {
			return next
		}
	}
	if why != nil {
		s.stuck = why
	}
	return nil
}

// checkIntermediate closes a gap of CheckSignatureFrom, which takes any version 1 certificate for a CA.
func checkIntermediate(cert *x509.Certificate) error {
	if !cert.IsCA {
		return refusal.Errorf(refusal.BadChain, "issuer %q is not a CA", cert.Subject)
	}
	return checkEncoding(cert)
}
