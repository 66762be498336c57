package state

import (
	"crypto/sha256"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/pki/family"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

// A Cert is what the state indexes of a certificate.
type Cert struct {
	ID         proof.CertID
	Key        entry.Digest // of the SubjectPublicKeyInfo
	SearchKeys [][]byte     // one for each name
	Family     FamilyKey
	NotAfter   time.Time

	element     accumulator.Element
	serial      crl.SerialKey
	fingerprint shortFingerprint
}

// NewCert does the hashing that can be done before a certificate's turn with the one writer.
// der is the certificate or precertificate as it was submitted.
func NewCert(id proof.CertID, der []byte, facts *tbs.Facts, issuers []entry.Digest) Cert {
	searchKeys := make([][]byte, len(facts.Names))
	for i, name := range facts.Names {
		searchKeys[i] = name.Key(id)
	}
	return Cert{
		ID:          id,
		Key:         sha256.Sum256(facts.SPKI),
		SearchKeys:  searchKeys,
		Family:      family.NewKey(issuers, facts.Scope),
		NotAfter:    facts.NotAfter,
		element:     accumulator.ElementOf(id),
		serial:      crl.KeyOfSerial(facts.Serial),
		fingerprint: shorten(sha256.Sum256(der)),
	}
}

// A shortFingerprint is the start of a certificate's hash.
type shortFingerprint [8]byte

func shorten(fingerprint entry.Digest) shortFingerprint { return shortFingerprint(fingerprint[:]) }

// A FamilyKey names a family, by which the state indexes certificates.
type FamilyKey = family.Key

// A Family sums up the current certificates that have one FamilyKey.
type Family = family.Summary

// A Member is one of those certificates.
type Member = family.Member
