package crlwatch

import (
	"context"
	"crypto/x509"
	"slices"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/pki/family"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// A namesake is a CA with the name of a certificate's issuer, and a key that may not revoke for
// that issuer. When its list names the certificate, it is either a stranger whose serial numbers
// collide, or the same CA with a new key that the log cannot link to the old. The log cannot tell
// which. So it reports the list, but lets it neither revoke nor end coverage.

func describeNamesake(k *keptList) api.UnappliedCRL {
	return api.UnappliedCRL{
		CRL: describe(k.List), Reason: api.UnappliedOtherKey,
		Why: "it lists a certificate that another key issued in the same name; " +
			"if the CA has a new key, push the list with a certificate for that key from the old key or from its parent",
	}
}

// isNamesake reports whether k is in the name of the issuer of c[i], and has no standing for it.
func (r *reach) isNamesake(k *keptList, c chain.Chain, i int) bool {
	_, speaks := r.of(k, c, i)
	return !speaks && k.NamesIssuerOf(c[i])
}

// namesakesListing returns the namesakes' lists that name c[i].
func (r *reach) namesakesListing(c chain.Chain, i int) (found []api.UnappliedCRL) {
	serial := crl.KeyOf(c[i])
	for _, ca := range r.cas.withSubject(c[i].RawIssuer) {
		for _, k := range r.catalog.signedBy(ca) {
			if k.Revokes(serial) && r.isNamesake(k, c, i) {
				found = append(found, describeNamesake(k))
			}
		}
	}
	return found
}

// noteNamesake marks k if it names a current certificate as a namesake's list.
func (s *sweeper) noteNamesake(ctx context.Context, k *keptList) error {
	hasOtherKey := func(ca *x509.Certificate) bool { return !crl.ShareKey(ca, k.Signer) }
	if len(k.Revoked()) == 0 || !slices.ContainsFunc(s.reach.cas.named(k.IssuerName()), hasOtherKey) {
		return nil
	}
	families, err := s.families.live(ctx)
	if err != nil {
		return err
	}

	names := false
	for i := 0; i < len(families) && !names; i++ {
		names, err = s.namesAsNamesake(k, families[i])
		if err != nil {
			return err
		}
	}
	namedBefore := k.namesOtherKeys.Swap(names)
	if names && !namedBefore {
		warnUnapplied(s.logger, describeNamesake(k))
	}
	return nil
}

func (s *sweeper) namesAsNamesake(k *keptList, f liveFamily) (names bool, err error) {
	for i := 1; i < len(f.chain)-1; i++ {
		if k.Revokes(crl.KeyOf(f.chain[i])) && s.reach.isNamesake(k, f.chain, i) {
			return true, nil
		}
	}
	if len(f.chain) < 2 || !s.reach.isNamesake(k, f.chain, 0) {
		return false, nil
	}
	err = s.log.Members(f.key, func(m family.Member) bool {
		names = k.Revokes(m.Serial)
		return !names
	})
	return names, err
}
