package state

import (
	"crypto/sha256"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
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
		Family:      newFamilyKey(issuers, facts.Scope),
		NotAfter:    facts.NotAfter,
		element:     accumulator.ElementOf(id),
		serial:      crl.KeyOfSerial(facts.Serial),
		fingerprint: shorten(sha256.Sum256(der)),
	}
}

// A shortFingerprint is the start of a certificate's hash.
type shortFingerprint [8]byte

func shorten(fingerprint entry.Digest) shortFingerprint { return shortFingerprint(fingerprint[:]) }

// A FamilyKey names the certificates that were admitted through the same issuers and that the
// same CRLs cover. CRLs are followed by family, not by certificate.
type FamilyKey [32]byte

func newFamilyKey(issuers []entry.Digest, scope []byte) FamilyKey {
	b := append(make([]byte, 0, 512), byte(len(issuers)))
	for _, digest := range issuers {
		b = append(b, digest[:]...)
	}
	return sha256.Sum256(append(b, scope...))
}

// A Family is a summary of the certificates under one FamilyKey.
type Family struct {
	Key     FamilyKey
	Sample  uint64 // an entry of one of them
	Current int
}
