// Package family groups the certificates that came through the same issuers and that the same CRLs
// cover. CRLs are followed by family, not by certificate.
package family

import (
	"crypto/sha256"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// A Key names a family.
type Key [32]byte

// NewKey takes the hashes of the issuers' certificates, and the scope that package tbs finds.
func NewKey(issuers []entry.Digest, scope []byte) Key {
	b := append(make([]byte, 0, 512), byte(len(issuers)))
	for _, digest := range issuers {
		b = append(b, digest[:]...)
	}
	return sha256.Sum256(append(b, scope...))
}

// A Summary stands for the certificates of one family.
type Summary struct {
	Key     Key
	Sample  uint64 // an entry of one of them
	Current int
}

// A Member is a current certificate of a family.
type Member struct {
	ID     proof.CertID
	Serial crl.SerialKey
}
