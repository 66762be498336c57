package crl

import (
	"bytes"
	"crypto/x509"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
)

// A Kinship is what entitles the signer of a list to revoke an issuer's certificates.
type Kinship int

const (
	// Unrelated signers revoke nothing, whatever their name.
	Unrelated Kinship = iota
	// SameKey is the issuer itself.
	SameKey
	// CertifiedByIssuer is a CA of the issuer's name, whose key the issuer certified.
	CertifiedByIssuer
	// SameParent is a CA of the issuer's name, whose key the issuer's parent certified. That parent
	// could revoke the issuer anyway. Any CA can make itself a parent of any other, so this
	// kinship holds only for the path in which it was found.
	SameParent
)

// KinshipOf says how signer is related to issuers[0]. The issuer's parent follows it, if there is
// one. The log, its peers and its monitors all go by this one rule.
//
// Another key counts as the CA's successor (RFC 5280, 6.3.3 f) only if its certificate starts no
// earlier than the issuer's. A retired key thus has no say over what the CA issues later.
func KinshipOf(signer *x509.Certificate, issuers []*x509.Certificate) Kinship {
	issuer := issuers[0]
	if ShareKey(signer, issuer) {
		return SameKey
	}
	// A CA may put its own name in an end-entity certificate, and does not mean to hand over by that.
	isCA := signer.IsCA && allows(signer, x509.KeyUsageCertSign) && allows(signer, x509.KeyUsageCRLSign)
	switch {
	case !isCA, signer.NotBefore.Before(issuer.NotBefore), NameOf(signer.RawSubject) != NameOf(issuer.RawSubject):
		return Unrelated
	case certified(issuer, signer):
		return CertifiedByIssuer
	case len(issuers) > 1 && certified(issuers[1], signer) && certified(issuers[1], issuer):
		return SameParent
	}
	return Unrelated
}

// ShareKey reports whether two certificates are for one key.
func ShareKey(a, b *x509.Certificate) bool {
	return bytes.Equal(a.RawSubjectPublicKeyInfo, b.RawSubjectPublicKeyInfo)
}

func certified(parent, cert *x509.Certificate) bool { return chain.CheckSignature(parent, cert) == nil }

// NamesIssuerOf reports whether the list is in the name of cert's issuer.
func (l *List) NamesIssuerOf(cert *x509.Certificate) bool { return l.namesIssuer(cert.RawIssuer) }

func (l *List) namesIssuer(der []byte) bool {
	return bytes.Equal(der, l.RawIssuer) || NameOf(der) == l.issuer
}

// Lists reports whether the list names cert, supposing that its signer is kin to cert's issuer.
// The time plays no part, so the answer never changes.
func (v Verified) Lists(cert *x509.Certificate) bool {
	return v.Revokes(KeyOf(cert)) && v.NamesIssuerOf(cert)
}

// A Revocation says which certificate of a chain is revoked, and by which list.
type Revocation struct {
	Index int // in the chain; 0 is the leaf
	List  *List
}

// FindRevocation returns the certificate nearest the leaf that a list signed with its own issuer's
// key revokes, or nil. [List.Verify] says why a list was of no use. The chain runs from leaf to
// root, and the caller must have verified its signatures.
func FindRevocation(chain []*x509.Certificate, lists []*List) *Revocation {
	for i := range len(chain) - 1 {
		for _, l := range lists {
			if v, err := l.Verify(chain[i+1]); err == nil && v.Lists(chain[i]) {
				return &Revocation{Index: i, List: l}
			}
		}
	}
	return nil
}

// NeedsUpgrade returns what the first rules would not accept about the list, or "" if they would
// accept it. The names are the signer's, and that of the issuer of the certificate to be revoked.
//
// The first rules are those of format version 1. A monitor of that release accuses a log that
// revokes by later ones, so such a log waits until its operator upgrades it. They also know
// no successors.
func (l *List) NeedsUpgrade(names ...[]byte) string {
	if !l.signature.underFirstRules() {
		return fmt.Sprintf("it is signed with %v", l.signature.hash)
	}
	respelled := l.respelledEntries
	for _, der := range names {
		respelled = respelled || !bytes.Equal(der, l.RawIssuer) && asciiNameOf(der) != asciiNameOf(l.RawIssuer)
	}
	if respelled {
		return "it spells the CA's name differently from the CA's certificate"
	}
	return ""
}
