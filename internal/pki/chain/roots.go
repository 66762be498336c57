package chain

import (
	"crypto/x509"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// Roots is a set of accepted roots. It is safe for concurrent use.
type Roots struct {
	certs     []*x509.Certificate
	bySubject map[string][]*x509.Certificate
	cache     pathCache
}

// NewRoots returns the set of certs.
func NewRoots(certs []*x509.Certificate) *Roots {
	r := &Roots{bySubject: make(map[string][]*x509.Certificate)}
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
	issuers := r.cache.get(key)
	if issuers != nil && issuers.CheckUnexpired(now) == nil && Signs(issuers[0], leaf) {
		return append(Chain{leaf}, issuers...), nil
	}

	certs, err := Parse(ders)
	if err != nil {
		return nil, err
	}
	found, err := findPaths(certs, r.bySubject, now, 1)
	if err != nil {
		return nil, err
	}
	r.cache.put(key, found[0][1:])
	return found[0], nil
}

// OtherPaths returns the unexpired paths through ders besides path, which Build found in them.
// An issuer may have several certificates, and one may be revoked while another is good.
func (r *Roots) OtherPaths(path Chain, ders [][]byte, now time.Time) []Chain {
	if len(path) < 2 || !slices.ContainsFunc(ders, path.lacks) {
		return nil
	}
	certs, err := Parse(ders)
	if err != nil {
		return nil
	}
	found, err := findPaths(certs, r.bySubject, now, maxPaths)
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(found, func(other Chain) bool {
		return slices.EqualFunc(other, path, (*x509.Certificate).Equal) || other.CheckUnexpired(now) != nil
	})
}
