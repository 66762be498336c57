package crl

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Cover returns the lists that together would name the certificate if it were revoked for any reason, or else
// why they fall short. It does not look whether they do name it.
func Cover(cert, issuer *x509.Certificate, lists []*List, now time.Time) ([]*List, error) {
	points, err := directPoints(cert)
	if err != nil {
		return nil, err
	}
	usable, why := issuedFor(cert, issuer, lists)
	// Newest first, so that the answer names the latest lists.
	slices.SortStableFunc(usable, func(a, b Verified) int { return b.ThisUpdate.Compare(a.ThisUpdate) })
	var by []*List
	var covered reasons
	for _, v := range usable {
		adds, err := v.scope.covers(cert, points)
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

// issuedFor returns the lists that speak for the certificate's issuer, and the faults of those that only bear its name.
func issuedFor(cert, issuer *x509.Certificate, lists []*List) (usable []Verified, why causes) {
	for _, l := range lists {
		if !l.namesIssuerOf(cert) {
			continue
		}
		if v, err := l.Verify(issuer); err != nil {
			why = why.add(err)
		} else {
			usable = append(usable, v)
		}
	}
	return usable, why
}

// complete returns v, with a delta if it needs one, provided that they tell all there is in their scope.
func (v Verified) complete(cert *x509.Certificate, usable []Verified, now time.Time) ([]*List, error) {
	if v.BaseNumber != nil {
		return nil, fmt.Errorf("%w: a delta needs a base numbered %v or later", ErrDelta, v.BaseNumber)
	}
	if err := v.conclusive(cert, now); err != nil {
		return nil, err
	}
	if _, certHasDeltas := extensionOf(cert, oidFreshest); !certHasDeltas && !v.hasDeltas {
		return []*List{v.List}, nil
	}
	for _, delta := range usable {
		if delta.extends(v.List) && delta.conclusive(cert, now) == nil {
			return []*List{v.List, delta.List}, nil
		}
	}
	return nil, fmt.Errorf("%w: freshestCRL points to deltas, and no fresh one fits the base", ErrDelta)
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
