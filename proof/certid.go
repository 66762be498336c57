package proof

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
)

// A CertID names a certificate by what its issuer signed. It is the same for a precertificate
// and its certificate, and for both forms of an ECDSA signature.
type CertID [32]byte

// NewCertID returns the ID of cert. It does not check that issuer signed cert.
func NewCertID(cert, issuer *x509.Certificate) (CertID, error) {
	id, err := tbs.ID(sha256.Sum256(issuer.RawSubjectPublicKeyInfo), cert.RawTBSCertificate)
	if err != nil {
		return CertID{}, fmt.Errorf("identifying certificate: %w", err)
	}
	return id, nil
}

// String returns the ID in hexadecimal.
func (id CertID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText returns the ID in hexadecimal.
func (id CertID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads an ID in hexadecimal.
func (id *CertID) UnmarshalText(text []byte) error {
	b, err := hex.DecodeString(string(text))
	if err != nil || len(b) != len(id) {
		return fmt.Errorf("a certificate ID is %d hexadecimal digits", 2*len(id))
	}
	*id = CertID(b)
	return nil
}

// A Status is a certificate's state in a log. Revoked and Expired are final.
type Status uint8

// The statuses.
const (
	Unknown Status = iota
	Current
	Revoked
	Expired
)

// String returns the status in lower case.
func (s Status) String() string {
	if s > Expired {
		return fmt.Sprintf("status %d", uint8(s))
	}
	return [...]string{"unknown", "current", "revoked", "expired"}[s]
}

// MarshalText returns the status in lower case.
func (s Status) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (s *Status) UnmarshalText(text []byte) error {
	for status := Unknown; status <= Expired; status++ {
		if status.String() == string(text) {
			*s = status
			return nil
		}
	}
	return fmt.Errorf("%q is not a certificate status", text)
}
