package crl

import (
	"bytes"
	"crypto/x509"
)

// SpeaksFor reports whether the list is from the name and the key that issued cert, so that a
// serial number in it means cert. The log, its peers and its monitors all go by this one rule.
func (v Verified) SpeaksFor(cert, issuer *x509.Certificate) bool {
	return bytes.Equal(issuer.RawSubjectPublicKeyInfo, v.Signer.RawSubjectPublicKeyInfo) && v.namesIssuerOf(cert)
}

func (l *List) namesIssuerOf(cert *x509.Certificate) bool {
	return bytes.Equal(cert.RawIssuer, l.RawIssuer) || canonicalName(cert.RawIssuer) == l.issuer
}

// FirstRevoked returns the position of the certificate nearest the leaf that the list revokes.
// The chain runs from leaf to root, and the caller must have verified its signatures. The time
// plays no part, so the answer for a chain and a list never changes.
func (v Verified) FirstRevoked(chain []*x509.Certificate) (position int, found bool) {
	for i := range len(chain) - 1 {
		if v.SpeaksFor(chain[i], chain[i+1]) && v.Revokes(KeyOf(chain[i])) {
			return i, true
		}
	}
	return 0, false
}

// A Revocation says which certificate of a chain is revoked, and by which list.
type Revocation struct {
	Index int // in the chain; 0 is the leaf
	List  *List
}

// FindRevocation is [Verified.FirstRevoked] for lists that have yet to be verified against the
// chain's issuers. It returns nil if they revoke nothing; [List.Verify] says why a list was of no use.
func FindRevocation(chain []*x509.Certificate, lists []*List) *Revocation {
	for i := range len(chain) - 1 {
		usable, _ := issuedFor(chain[i], chain[i+1], lists)
		for _, v := range usable {
			if _, found := v.FirstRevoked(chain[i : i+2]); found {
				return &Revocation{Index: i, List: v.List}
			}
		}
	}
	return nil
}
