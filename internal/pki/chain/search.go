package chain

import (
	"bytes"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// Bounds on the work that one search can cause.
const (
	maxSignatureChecks = 48
	maxPaths           = MaxLength
)

// A search looks depth first for paths from a certificate to a root.
type search struct {
	roots         map[string][]*x509.Certificate // by subject
	intermediates []*x509.Certificate
	now           time.Time
	wanted        int // how many paths

	checks  int
	found   []Chain // through unexpired issuers
	expired Chain   // a path that is good but for an expired issuer
	deadEnd error   // why the last path that was given up led nowhere
}

// findPaths returns from one to wanted paths from certs[0] to a root, through an expired issuer
// only if it must.
func findPaths(certs []*x509.Certificate, roots map[string][]*x509.Certificate, now time.Time, wanted int) ([]Chain, error) {
	s := &search{roots: roots, intermediates: certs[1:], now: now, wanted: wanted}
	s.extend(Chain{certs[0]})
	if len(s.found) > 0 {
		return s.found, nil
	}
	if s.expired != nil {
		return []Chain{s.expired}, nil
	}
	return nil, s.deadEnd
}

// extend continues path to the roots. If a root issued its last certificate it looks no further,
// since any other way on would have the same links and more.
func (s *search) extend(path Chain) {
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
			s.extend(next)
			if len(s.found) == s.wanted {
				return
			}
		case next[1:].CheckUnexpired(s.now) == nil:
			s.found = append(s.found, next)
			return
		default:
			s.expired = next
		}
	}

	if why != nil {
		s.deadEnd = why
	}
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
	if issuer.KeyUsage != 0 && issuer.KeyUsage&x509.KeyUsageCertSign == 0 {
		return refusal.Errorf(refusal.BadChain, "the key usage of issuer %q lacks keyCertSign", issuer.Subject)
	}
	err := checkIssued(issuer, cert)
	switch {
	case errors.Is(err, x509.ErrUnsupportedAlgorithm):
		return refusal.Errorf(refusal.BadChain, "the signature of %q on %q is of a kind that cannot be checked: %v", issuer.Subject, cert.Subject, err)
	case err != nil:
		return refusal.Errorf(refusal.BadChain, "%q was not issued by the known %q: %v", cert.Subject, issuer.Subject, err)
	}
	return nil
}
