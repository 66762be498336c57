package chain

import (
	"bytes"
	"crypto/x509"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// checkEncoding refuses two encodings that crypto/x509 accepts. With padding after the signature,
// anyone could make any number of different copies of one certificate. With a public key in an
// unusual encoding, a key that was blocked as compromised would not be recognised.
func checkEncoding(cert *x509.Certificate) error {
	s := cryptobyte.String(cert.Raw)
	if !s.ReadASN1(&s, asn1.SEQUENCE) || !s.SkipASN1(asn1.SEQUENCE) || !s.SkipASN1(asn1.SEQUENCE) ||
		!s.ReadASN1BitStringAsBytes(new([]byte)) || !s.Empty() {
		return refusal.Errorf(refusal.Malformed, "%q has stray bits after its signature", cert.Subject)
	}
	if spki, err := x509.MarshalPKIXPublicKey(cert.PublicKey); err == nil && !bytes.Equal(spki, cert.RawSubjectPublicKeyInfo) {
		return refusal.Errorf(refusal.Malformed, "the key of %q is not in its usual DER encoding", cert.Subject)
	}
	return nil
}
