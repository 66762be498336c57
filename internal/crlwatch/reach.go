package crlwatch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

const maxCachedKinships = 1 << 14

// reach says which kept lists speak for which certificates: those signed with the key of a
// certificate's issuer, or of a successor that the log has met.
type reach struct {
	catalog    *catalog
	cas        *caSet
	families   *familyCache
	roots      func() *chain.Roots
	isUpgraded func() bool

	upgraded atomic.Bool
	restarts atomic.Uint64 // of the epoch, other than for a new CA certificate

	mu       sync.Mutex // guards kinships, each of which costs up to three signature checks
	kinships map[entry.Digest]crl.Kinship
}

func newReach(cfg Config, c *catalog, cas *caSet, families *familyCache) *reach {
	r := &reach{
		catalog: c, cas: cas, families: families, roots: cfg.Roots, isUpgraded: cfg.Upgraded,
		kinships: make(map[entry.Digest]crl.Kinship),
	}
	r.upgraded.Store(cfg.Upgraded())
	cas.add(cfg.Roots().Certificates()...)
	return r
}

// epoch changes whenever a list may have come to reach more certificates. It is never zero.
func (r *reach) epoch() uint64 { return 1 + r.restarts.Load() + r.cas.namesakes.Load() }

// newEpoch has the log swept again for every list.
func (r *reach) newEpoch() { r.restarts.Add(1) }

// refresh learns of new roots, of the CAs of new certificates, and of an upgrade.
func (r *reach) refresh(ctx context.Context) error {
	if !r.upgraded.Load() && r.isUpgraded() {
		r.upgraded.Store(true)
		r.newEpoch()
	}
	r.cas.add(r.roots().Certificates()...)
	_, err := r.families.live(ctx)
	return err
}

// A signer is a certificate whose key may revoke what some issuer has issued.
type signer struct {
	cert    *x509.Certificate
	kinship crl.Kinship
}

// signers returns issuers[0], and one certificate for each key that has succeeded it.
func (r *reach) signers(issuers chain.Chain) []signer {
	all := []signer{{cert: issuers[0], kinship: crl.SameKey}}
	var ofParent []signer // found at most once, or the work would multiply along the chain
	for _, cert := range r.cas.withSubject(issuers[0].RawSubject) {
		if crl.ShareKey(cert, issuers[0]) {
			continue
		}
		s := signer{cert: cert, kinship: r.kinship(cert, issuers)}
		certifiers := all[:1]
		if s.kinship == crl.SameParent {
			if ofParent == nil {
				ofParent = r.signers(issuers[1:])
			}
			certifiers = ofParent
		}
		if s.kinship == crl.Unrelated || r.isDisowned(cert, certifiers) {
			continue
		}

		i := slices.IndexFunc(all, func(other signer) bool { return crl.ShareKey(cert, other.cert) })
		if i < 0 {
			all = append(all, s)
		} else if s.kinship == crl.CertifiedByIssuer { // it holds on every path
			all[i] = s
		}
	}
	return all
}

func (r *reach) kinship(cert *x509.Certificate, issuers chain.Chain) crl.Kinship {
	issuers = issuers[:min(len(issuers), 2)]
	key := sha256.Sum256(slices.Concat(append(issuers.Raw(), cert.Raw)...))

	r.mu.Lock()
	defer r.mu.Unlock()
	kinship, known := r.kinships[key]
	if !known {
		if len(r.kinships) >= maxCachedKinships {
			clear(r.kinships)
		}
		kinship = crl.KinshipOf(cert, issuers)
		r.kinships[key] = kinship
	}
	return kinship
}

// isDisowned reports whether a key of the CA that certified a successor has revoked that certificate.
func (r *reach) isDisowned(successor *x509.Certificate, certifiers []signer) bool {
	serial := crl.KeyOf(successor)
	for _, certifier := range certifiers {
		for _, k := range r.catalog.signedBy(certifier.cert) {
			if (k.Revokes(serial) || k.onceListed(serial)) && k.NamesIssuerOf(successor) {
				return true
			}
		}
	}
	return false
}

// signerOf returns the signer for issuers[0] whose key signed the list.
func (r *reach) signerOf(list crl.Verified, issuers chain.Chain) (signer, bool) {
	for _, s := range r.signers(issuers) {
		if crl.ShareKey(s.cert, list.Signer) {
			return s, true
		}
	}
	return signer{}, false
}

// lists yields the kept lists of the keys that may revoke c[i]. A key may have signed in other names too.
func (r *reach) lists(c chain.Chain, i int) iter.Seq2[signer, *keptList] {
	return func(yield func(signer, *keptList) bool) {
		for _, s := range r.signers(c[i+1:]) {
			for _, k := range r.catalog.signedBy(s.cert) {
				if !yield(s, k) {
					return
				}
			}
		}
	}
}

// of returns the standing of k for c[i], if it has one.
func (r *reach) of(k *keptList, c chain.Chain, i int) (standing, bool) {
	if !k.NamesIssuerOf(c[i]) {
		return standing{}, false
	}
	s, related := r.signerOf(k.Verified, c[i+1:])
	if !related {
		return standing{}, false
	}
	return r.standing(k, s, c, i), true
}

// firstListed returns the standing of k for the certificate nearest the leaf that it revokes.
func (r *reach) firstListed(k *keptList, c chain.Chain) (standing, bool) {
	for i := range len(c) - 1 {
		if found, speaks := r.of(k, c, i); speaks && k.Revokes(crl.KeyOf(c[i])) {
			return found, true
		}
	}
	return standing{}, false
}

// standing is for a list that the signer signed in the name of the issuer of c[i].
func (r *reach) standing(k *keptList, s signer, c chain.Chain, i int) standing {
	// A cross-certificate that withholds cRLSign must not shelter what the key has revoked.
	if _, err := k.Verify(s.cert); err != nil {
		s.cert = k.Signer
	}
	found := standing{list: k, signer: s, chain: c, position: i}
	if r.upgraded.Load() {
		return found
	}

	found.withheld = k.NeedsUpgrade(s.cert.RawSubject, c[i].RawIssuer)
	if s.kinship != crl.SameKey {
		found.withheld = "it is signed with a later key than the one that issued some of the CA's certificates"
	}
	return found
}

// withheldFrom returns why k is not applied to all that it speaks for, or "".
func (r *reach) withheldFrom(k *keptList, families []liveFamily) string {
	if r.upgraded.Load() {
		return ""
	}
	why := k.NeedsUpgrade(k.Signer.RawSubject)
	for _, f := range families {
		for i := range len(f.chain) - 1 {
			found, _ := r.of(k, f.chain, i)
			why = cmp.Or(why, found.withheld)
		}
	}
	return why
}
