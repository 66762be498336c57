package chain

import (
	"bytes"
	"crypto/x509"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// maxSignatureChecks bounds the work that one submission can cause.
const maxSignatureChecks = 48

// A search looks depth first for a path from a certificate to a root.
type search struct {
	roots         map[string][]*x509.Certificate // by subject
	intermediates []*x509.Certificate
	now           time.Time

	checks  int
	expired Chain // a path that is good but for an expired issuer
	deadEnd error // why the last path that was given up led nowhere
}

// findPath returns a path from certs[0] to a root, through an expired issuer only if it must.
func findPath(certs []*x509.Certificate, roots map[string][]*x509.Certificate, now time.Time) (Chain, error) {
	s := &search{roots: roots, intermediates: certs[1:], now: now}
	if found := s.extend(Chain{certs[0]}); found != nil {
		return found, nil
	}
	if s.expired != nil {
		return s.expired, nil
	}
	return nil, s.deadEnd
}

// extend returns path continued to a root through unexpired issuers, or nil. It tries roots first.
func (s *search) extend(path Chain) Chain {
	last := path[len(path)-1]
	roots := s.roots[string(last.RawIssuer)]
	why := refusal.Errorf(refusal.UnknownRoot,
		"issuer %q is not a root that this log accepts; if it is an intermediate, add it to the chain", last.Issuer)

	for i, issuer := range slices.Concat(roots, s.intermediates) {
		if !bytes.Equal(issuer.RawSubject, last.RawIssuer) || slices.ContainsFunc(path, issuer.Equal) {
			continue
		}
		s.checks++
		if s.checks > maxSignatureChecks || len(path) == MaxLength {
			why = refusal.Errorf(refusal.BadChain, "the chain is too tangled to search")
			break
		}
		isRoot := i < len(roots)
		why = checkLink(issuer, last, isRoot)
		if why != nil {
			continue
		}

		next := append(slices.Clip(path), issuer)
		switch {
		case !isRoot:
			if found := s.extend(next); found != nil {
				return found
			}
		case next[1:].CheckUnexpired(s.now) == nil:
			return next
		default:
			s.expired = next
		}
	}

	if why != nil {
		s.deadEnd = why
	}
	return nil
}

// checkLink checks that issuer may issue certificates, and issued cert.
func checkLink(issuer, cert *x509.Certificate, isRoot bool) error {
	if !isRoot {
		// crypto/x509 takes any version 1 certificate for a CA, which is safe only for a root.
		if !issuer.IsCA {
			return refusal.Errorf(refusal.BadChain, "issuer %q is not a CA", issuer.Subject)
		}
		if err := checkEncoding(issuer); err != nil {
			return err
		}
	}
	if err := checkIssued(issuer, cert); err != nil {
		return refusal.Errorf(refusal.BadChain, "%q was not issued by the known %q: %v", cert.Subject, issuer.Subject, err)
	}
	return nil
}
