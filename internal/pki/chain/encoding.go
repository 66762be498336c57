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
	if !hasUsualKey(cert) {
		return refusal.Errorf(refusal.Malformed, "the key of %q is not in its usual DER encoding", cert.Subject)
	}
	return nil
}

// p256Prefix is what comes before the coordinates in the SubjectPublicKeyInfo of a P-256 key. It
// fixes every tag and length.
const p256Prefix = "\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00\x04"

// hasUsualKey reports whether the key is encoded as crypto/x509 would, if that knows its kind.
func hasUsualKey(cert *x509.Certificate) bool {
	if bytes.HasPrefix(cert.RawSubjectPublicKeyInfo, []byte(p256Prefix)) {
		return true
	}
	spki, err := x509.MarshalPKIXPublicKey(cert.PublicKey)
	return err != nil || bytes.Equal(spki, cert.RawSubjectPublicKeyInfo)
}
