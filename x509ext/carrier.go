package x509ext

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/ctstaple/ctstaple/proof"
)

// A Carrier is a way to put staples in a handshake.
type Carrier uint8

const (
	// X509 is one more certificate at the end of the chain, with the staples in an extension.
	// Both VerifyPeerCertificate and VerifyConnection see it. It is the default.
	X509 Carrier = iota

	// TLS is one more entry for each staple in the signed_certificate_timestamp extension.
	// Only VerifyConnection sees it, and for client certificates only in TLS 1.3.
	TLS
)

// String returns "x509" or "tls".
func (c Carrier) String() string {
	switch c {
	case X509:
		return "x509"
	case TLS:
		return "tls"
	}
	return fmt.Sprintf("carrier %d", uint8(c))
}

// MarshalText returns "x509" or "tls".
func (c Carrier) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText reads "x509" or "tls".
func (c *Carrier) UnmarshalText(text []byte) error {
	for _, known := range []Carrier{X509, TLS} {
		if bytes.EqualFold(text, []byte(known.String())) {
			*c = known
			return nil
		}
	}
	return fmt.Errorf("the carrier is x509 or tls, not %q", text)
}

// extensionOID is 1.2.840.113556.1.8000.2554.27623.32033.61538.16683.43328.10388371.15854, a
// GUID under an arc that needs no registration, as the contents of its DER encoding. Arcs stay
// below 2³¹ because crypto/x509 fails the handshake on larger ones.
const extensionOID = "\x2a\x86\x48\x86\xf7\x14\x01\xbe\x40\x93\x7a\x81\xd7\x67\x81\xfa\x21\x83\xe0\x62\x81\x82\x2b\x82\xd2\x40\x84\xfa\x87\x13\xfb\x6e"

// sctPrefix starts a TLS carrier entry. Its first byte is no SCT version, so others skip it.
const sctPrefix = "\xc7CTSTPL"

// NewCertificate returns the X.509 carrier of the encoded staples, in DER. It is signed by a key
// that is then discarded: it carries bytes and earns no trust.
func NewCertificate(staples [][]byte) ([]byte, error) {
	if len(staples) == 0 || len(staples) > MaxStaples {
		return nil, fmt.Errorf("a carrier holds 1 to %d staples, not %d", MaxStaples, len(staples))
	}
	var list cryptobyte.Builder
	list.AddASN1(cbasn1.SEQUENCE, func(b *cryptobyte.Builder) {
		for _, s := range staples {
			b.AddASN1OctetString(s)
		}
	})
	value, err := list.Bytes()
	if err != nil {
		return nil, err
	}

	var oid asn1.ObjectIdentifier
	if _, err := asn1.Unmarshal(append([]byte{asn1.TagOID, byte(len(extensionOID))}, extensionOID...), &oid); err != nil {
		return nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}

	// Java, GnuTLS and OpenSSL reject a chain with a skeletal certificate in it, and wolfSSL one
	// with a second certificate that is no CA. The dates are wide so that it never looks expired.
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "ctstaple"},
		NotBefore:             time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC),
		NotAfter:              time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		BasicConstraintsValid: true,
		IsCA:                  true,
		SubjectKeyId:          []byte{1},
		ExtraExtensions:       []pkix.Extension{{Id: oid, Value: value}},
	}
	return x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
}

// IsCarrier reports whether a DER certificate is an X.509 carrier. It does not allocate.
func IsCarrier(der []byte) bool {
	_, ok := findExtension(der)
	return ok
}

// FromCertificate returns the encoded staples in an X.509 carrier, sharing its memory, or none
// if der is another certificate. Errors wrap [proof.ErrMalformed].
func FromCertificate(der []byte) ([][]byte, error) {
	value, ok := findExtension(der)
	if !ok {
		return nil, nil
	}
	var list cryptobyte.String
	if !value.ReadASN1(&list, cbasn1.SEQUENCE) || !value.Empty() || list.Empty() {
		return nil, fmt.Errorf("%w: the carrier certificate holds no list of staples", proof.ErrMalformed)
	}
	var staples [][]byte
	for !list.Empty() {
		var staple cryptobyte.String
		if !list.ReadASN1(&staple, cbasn1.OCTET_STRING) {
			return nil, fmt.Errorf("%w: the carrier certificate's list of staples is damaged", proof.ErrMalformed)
		}
		staples = append(staples, staple)
		if len(staples) > MaxStaples {
			return nil, fmt.Errorf("%w: more than %d staples", proof.ErrMalformed, MaxStaples)
		}
	}
	return staples, nil
}

// findExtension returns the value of the staple extension in a DER certificate.
func findExtension(s cryptobyte.String) (value cryptobyte.String, ok bool) {
	var certificate, field, extensions cryptobyte.String
	if !s.ReadASN1(&certificate, cbasn1.SEQUENCE) || !certificate.ReadASN1(&s, cbasn1.SEQUENCE) {
		return nil, false
	}
	for tag := cbasn1.Tag(0); tag != cbasn1.Tag(3).Constructed().ContextSpecific(); {
		if !s.ReadAnyASN1(&field, &tag) {
			return nil, false
		}
	}
	if !field.ReadASN1(&extensions, cbasn1.SEQUENCE) {
		return nil, false
	}
	for extensions.ReadASN1(&field, cbasn1.SEQUENCE) {
		var oid cryptobyte.String
		if field.ReadASN1(&oid, cbasn1.OBJECT_IDENTIFIER) && string(oid) == extensionOID {
			ok = field.SkipOptionalASN1(cbasn1.BOOLEAN) && field.ReadASN1(&value, cbasn1.OCTET_STRING)
			return value, ok
		}
	}
	return nil, false
}

// NewSCT returns the TLS carrier of one encoded staple: an entry for
// tls.Certificate.SignedCertificateTimestamps.
func NewSCT(staple []byte) []byte { return slices.Concat([]byte(sctPrefix), staple) }

// FromSCT returns the encoded staple in a TLS carrier, sharing its memory, or false if entry is
// something else, such as a real SCT.
func FromSCT(entry []byte) (staple []byte, ok bool) {
	if len(entry) < len(sctPrefix) || string(entry[:len(sctPrefix)]) != sctPrefix {
		return nil, false
	}
	return entry[len(sctPrefix):], true
}
