package crl

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Candidate is a list that may cover a certificate.
type Candidate struct {
	*List

	// Signer is the certificate's issuer, or a successor of it that the caller has checked with [KinshipOf].
	Signer *x509.Certificate

	// Assigned means that the log's operator has named the list. It then stands in for the
	// distribution point of a certificate that has none.
	Assigned bool
}

// Cover returns the lists that together would name the certificate if it were revoked for any reason, or else
// why they fall short. It does not look whether they do name it.
func Cover(cert, issuer *x509.Certificate, candidates []Candidate, now time.Time) ([]*List, error) {
	points, err := pointsOf(cert)
	if err != nil {
		return nil, err
	}
	usable, why := usableFor(cert, issuer, candidates)
	// Newest first, so that the answer names the latest lists.
	slices.SortStableFunc(usable, func(a, b Candidate) int { return b.ThisUpdate.Compare(a.ThisUpdate) })
	var by []*List
	var covered reasons
	for _, v := range usable {
		adds, err := v.scope.covers(cert, points, v.Assigned)
		var parts []*List
		if err == nil {
			parts, err = v.complete(cert, usable, now)
		}
		if err != nil {
			why = why.add(err)
			continue
		}
		if adds&^covered != 0 {
			by = append(by, parts...)
			covered |= adds
		}
		if covered == allReasons {
			return by, nil
		}
	}
	if covered != 0 {
		why = why.add(fmt.Errorf("%w: none covers %s", ErrReasons, allReasons&^covered))
	}
	if len(why) == 0 {
		return nil, fmt.Errorf("%w, %q", ErrNoList, displayName(cert.RawIssuer))
	}
	return nil, why
}

// usableFor returns the lists that speak for the certificate's issuer, and the faults of those that only bear its name.
func usableFor(cert, issuer *x509.Certificate, candidates []Candidate) (usable []Candidate, why causes) {
	for _, c := range candidates {
		if !c.NamesIssuerOf(cert) {
			continue
		}
		_, err := c.Verify(c.Signer)
		switch {
		case err != nil:
			why = why.add(err)
		case c.ownKeyOnly && !ShareKey(c.Signer, issuer):
			why = why.add(fmt.Errorf("%w: its CA keeps a list for each key, and this one is for a later key", ErrScope))
		default:
			usable = append(usable, c)
		}
	}
	return usable, why
}

// complete returns base, with a delta if there is one, provided that they tell all there is in their scope.
func (base Candidate) complete(cert *x509.Certificate, usable []Candidate, now time.Time) ([]*List, error) {
	if base.BaseNumber != nil {
		return nil, fmt.Errorf("%w: a delta needs a base numbered %v or later", ErrDelta, base.BaseNumber)
	}
	alone := base.conclusive(cert, now)
	if alone != nil && !errors.Is(alone, ErrStale) {
		return nil, alone
	}
	// A fresh delta brings even a stale base up to date (RFC 5280, 6.3.3 a), if one key signed both (6.3.3 c).
	for _, delta := range usable {
		if delta.extends(base.List) && ShareKey(delta.Signer, base.Signer) && delta.conclusive(cert, now) == nil {
			return []*List{base.List, delta.List}, nil
		}
	}
	if alone != nil {
		return nil, alone
	}
	// Deltas are optional (6.3.1 b). Those that are out of reach, as in LDAP, are therefore done without.
	if len(base.DeltaURLs) > 0 || len(deltaURLs(cert)) > 0 {
		return nil, fmt.Errorf("%w: freshestCRL points to deltas, and no fresh one fits the base", ErrDelta)
	}
	return []*List{base.List}, nil
}

// conclusive checks what absence from any list, base or delta, depends on.
func (l *List) conclusive(cert *x509.Certificate, now time.Time) error {
	if l.foreign {
		// An entry whose issuer's name we fail to match could be this very certificate's.
		return fmt.Errorf("%w: it has entries for other issuers", ErrIndirect)
	}
	if l.ThisUpdate.After(cert.NotAfter) {
		return fmt.Errorf("%w: it may omit certificates that had expired", ErrScope)
	}
	return l.CheckTime(now)
}

// extends reports whether l is a delta that can be combined with base (RFC 5280, 5.2.4).
// Equal numbers mean that the two were issued together (5.2.3).
func (l *List) extends(base *List) bool {
	return l.BaseNumber != nil && l.Number != nil && base.Number != nil && l.scope.raw == base.scope.raw &&
		l.BaseNumber.Cmp(base.Number) <= 0 && base.Number.Cmp(l.Number) <= 0
}

// causes is several errors on one line.
type causes []error

// add keeps one error of each kind, so that a hundred shards do not make a hundred messages.
func (c causes) add(err error) causes {
	kind := err
	if inner := errors.Unwrap(err); inner != nil {
		kind = inner
	}
	if errors.Is(c, kind) {
		return c
	}
	return append(c, err)
}

func (c causes) Unwrap() []error { return c }

func (c causes) Error() string {
	messages := make([]string, len(c))
	for i, err := range c {
		messages[i] = err.Error()
	}
	return strings.Join(messages, "; ")
}
