// Package chain decides whether a certificate chains to a log's roots.
//
// It checks signatures, and that each issuer is a CA whose key usage, if it states one, includes
// keyCertSign. Like other CT logs it leaves name constraints, path lengths, extended key usages and
// policies to clients: a certificate that breaks those should be on the record.
package chain

import (
	"bytes"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// Limits on a submitted chain.
const (
	MaxLength      = 16
	MaxCertificate = 128 << 10
	MaxRSABits     = 8192 // as in crypto/tls; checking one signature by a key of MaxCertificate bytes would take a minute
)

// A Chain runs from a certificate to a root, each signed by the next.
type Chain []*x509.Certificate

// Issuer returns the issuer of the first certificate. A root is its own.
func (c Chain) Issuer() *x509.Certificate { return c[min(1, len(c)-1)] }

// Raw returns the certificates in DER.
func (c Chain) Raw() [][]byte {
	ders := make([][]byte, len(c))
	for i, cert := range c {
		ders[i] = cert.Raw
	}
	return ders
}

// CAs returns the chain without its end-entity certificates.
func (c Chain) CAs() Chain {
	return slices.DeleteFunc(slices.Clone(c), func(cert *x509.Certificate) bool { return !cert.IsCA })
}

func (c Chain) lacks(der []byte) bool {
	return !slices.ContainsFunc(c, func(cert *x509.Certificate) bool { return bytes.Equal(cert.Raw, der) })
}

// CheckUnexpired refuses a chain with a certificate that has expired at now.
func (c Chain) CheckUnexpired(now time.Time) error {
	for i, cert := range c {
		if now.After(cert.NotAfter) {
			what := "the certificate"
			if i > 0 {
				what = "issuer " + strconv.Quote(cert.Subject.String())
			}
			return refusal.Errorf(refusal.Expired, "%s expired at %s", what, cert.NotAfter.UTC().Format(time.RFC3339))
		}
	}
	return nil
}

// Parse parses certificates within the limits. It does not check that they form a chain.
func Parse(ders [][]byte) ([]*x509.Certificate, error) {
	if len(ders) > MaxLength {
		return nil, refusal.Errorf(refusal.TooLarge, "the chain has %d certificates; the limit is %d", len(ders), MaxLength)
	}
	certs := make([]*x509.Certificate, len(ders))
	for i, der := range ders {
		if len(der) > MaxCertificate {
			return nil, refusal.Errorf(refusal.TooLarge, "a certificate has %d bytes; the limit is %d", len(der), MaxCertificate)
		}
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, refusal.Errorf(refusal.Malformed, "the chain holds something that is not a certificate: %v", err)
		}
		certs[i] = cert
	}
	return certs, nil
}

// Signs reports whether issuer is a CA that issued cert.
func Signs(issuer, cert *x509.Certificate) bool {
	return bytes.Equal(issuer.RawSubject, cert.RawIssuer) && checkIssued(issuer, cert) == nil
}

// SelfSigned reports whether cert is signed by its own key, whether or not it is a CA.
func SelfSigned(cert *x509.Certificate) bool {
	return bytes.Equal(cert.RawSubject, cert.RawIssuer) && CheckSignature(cert, cert) == nil
}

func checkIssued(issuer, cert *x509.Certificate) error {
	if err := checkKeySize(issuer); err != nil {
		return err
	}
	return cert.CheckSignatureFrom(issuer)
}

// CheckSignature checks that the key of signer, which need not be a CA, signed cert.
func CheckSignature(signer, cert *x509.Certificate) error {
	if err := checkKeySize(signer); err != nil {
		return err
	}
	return signer.CheckSignature(cert.SignatureAlgorithm, cert.RawTBSCertificate, cert.Signature)
}

func checkKeySize(signer *x509.Certificate) error {
	if key, ok := signer.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() > MaxRSABits {
		return fmt.Errorf("%w: an RSA key of %d bits; the limit is %d", x509.ErrUnsupportedAlgorithm, key.N.BitLen(), MaxRSABits)
	}
	return nil
}
