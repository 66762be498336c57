package crlwatch

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// A Screen checks submitted chains against the kept lists.
type Screen struct {
	catalog *catalog
	sweeper *sweeper
}

// Check refuses a chain of which a certificate is revoked.
func (s *Screen) Check(ctx context.Context, c chain.Chain) error {
	found := s.find(c)
	if found == nil {
		return nil
	}
	return s.refuse(ctx, c, found)
}

// Recheck is Check for a certificate that has just been logged, and so must be revoked as well as refused.
func (s *Screen) Recheck(ctx context.Context, c chain.Chain) error {
	found := s.find(c)
	if found == nil {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	if found.position > 0 && !found.delisted {
		if _, err := s.sweeper.sweep(ctx, found.list, []crl.SerialKey{crl.KeyOf(c[found.position])}); err != nil {
			return err
		}
	}
	return s.refuse(ctx, c, found)
}

// A finding is a revoked certificate of a chain.
type finding struct {
	position int
	list     *keptList
	delisted bool // only an earlier list of the series named it
}

// find prefers a list that names a certificate now, and the certificate nearest the leaf, since
// only that kind of finding can be recorded.
func (s *Screen) find(c chain.Chain) *finding {
	var earlier *finding
	for i := range len(c) - 1 {
		lists := s.catalog.signedBy(c[i+1])
		if len(lists) == 0 {
			continue
		}
		serial := crl.KeyOf(c[i])
		for _, k := range lists {
			if k.Revokes(serial) && k.SpeaksFor(c[i], c[i+1]) {
				return &finding{position: i, list: k}
			}
			if earlier == nil && k.onceListed(serial) && k.SpeaksFor(c[i], c[i+1]) {
				earlier = &finding{position: i, list: k, delisted: true}
			}
		}
	}
	return earlier
}

// refuse records a revocation only if the certificate's own issuer made it. An issuer may have
// other certificates than the one in c, and any CA can make one for it and revoke that.
func (s *Screen) refuse(ctx context.Context, c chain.Chain, found *finding) error {
	if found.position == 0 && !found.delisted {
		if err := s.sweeper.revokeChain(ctx, found.list, c); err != nil {
			return err
		}
	}

	by := "the CRL"
	if found.delisted {
		by = "an earlier CRL"
	}
	if found.position == 0 {
		return refusal.Errorf(refusal.Revoked, "the certificate has been revoked by %s of %q", by, found.list.Issuer())
	}
	return refusal.Errorf(refusal.Revoked, "issuer %q has been revoked by %s of %q", c[found.position].Subject, by, found.list.Issuer())
}
