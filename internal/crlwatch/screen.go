package crlwatch

import (
	"cmp"
	"context"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// A Screen checks submitted chains against the kept lists.
type Screen struct {
	reach   *reach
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
	if found.delisted {
		found = s.recall(found)
	}

	ctx = context.WithoutCancel(ctx)
	if !found.holdsOnEveryPath() && !found.delisted {
		if _, err := s.sweeper.sweep(ctx, found.list, []crl.SerialKey{crl.KeyOf(c[found.position])}); err != nil {
			return err
		}
	}
	return s.refuse(ctx, c, found)
}

// recall looks for a delisted certificate in the list that has only just been displaced.
func (s *Screen) recall(found *finding) *finding {
	displaced := found.list.displaced.Load()
	if displaced == nil || !displaced.Revokes(crl.KeyOf(found.chain[found.position])) {
		return found
	}
	return &finding{standing: s.reach.standing(displaced, found.signer, found.chain, found.position)}
}

// A finding is a revoked certificate of a chain.
type finding struct {
	standing
	delisted bool // only an earlier list of the series named it
}

func (f *finding) canBeRecorded() bool {
	return !f.delisted && f.holdsOnEveryPath() && f.withheld == ""
}

// find prefers a finding that can be recorded, then a list that names a certificate now, and then
// the certificate nearest the leaf.
func (s *Screen) find(c chain.Chain) *finding {
	var listed, delisted *finding
	for i := range len(c) - 1 {
		serial := crl.KeyOf(c[i])
		for signer, k := range s.reach.lists(c, i) {
			named := k.Revokes(serial)
			if !named && !k.onceListed(serial) || !k.NamesIssuerOf(c[i]) {
				continue
			}
			found := &finding{standing: s.reach.standing(k, signer, c, i), delisted: !named}
			switch {
			case found.canBeRecorded():
				return found
			case named:
				listed = cmp.Or(listed, found)
			default:
				delisted = cmp.Or(delisted, found)
			}
		}
	}
	return cmp.Or(listed, delisted)
}

// refuse records the revocation too, where it can.
func (s *Screen) refuse(ctx context.Context, c chain.Chain, found *finding) error {
	if found.canBeRecorded() {
		if err := s.sweeper.revokeChain(ctx, found.standing); err != nil {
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
