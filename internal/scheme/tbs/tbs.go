// Package tbs reads the few facts that the log indexes, such as names and expiry, from a
// TBSCertificate: the part of a certificate that its issuer signs. It also derives the certificate's ID.
//
// It does not use crypto/x509: a precertificate entry holds only the TBSCertificate, a log
// parses every entry again when it starts, and what a stored entry means must not change with the
// Go release.
package tbs

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"math/bits"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Object identifiers, as the contents of their DER encoding.
const (
	oidCommonName       = "\x55\x04\x03"
	oidSubjectAltName   = "\x55\x1d\x11"
	oidBasicConstraints = "\x55\x1d\x13"
	oidCRLPoints        = "\x55\x1d\x1f"
	oidFreshestCRL      = "\x55\x1d\x2e"
	oidSCTList          = "\x2b\x06\x01\x04\x01\xd6\x79\x02\x04\x02"
	oidPoison           = "\x2b\x06\x01\x04\x01\xd6\x79\x02\x04\x03"
)

const (
	tagVersion    = asn1.Tag(0xa0)
	tagIssuerUID  = asn1.Tag(0x81)
	tagSubjectUID = asn1.Tag(0x82)
	tagExtensions = asn1.Tag(0xa3)
)

var errMalformed = errors.New("malformed TBSCertificate")

// fields is a TBSCertificate cut at its top level (RFC 5280, section 4.1).
type fields struct {
	lead      []byte // everything before the extensions
	serial    cryptobyte.String
	algorithm cryptobyte.String
	validity  cryptobyte.String
	subject   cryptobyte.String
	spki      cryptobyte.String
	list      cryptobyte.String // of extensions, each well-formed
}

type extension struct{ raw, oid, value cryptobyte.String }

func split(der cryptobyte.String) (fields, error) {
	var f fields
	var s cryptobyte.String
	if !der.ReadASN1(&s, asn1.SEQUENCE) || !der.Empty() {
		return f, errMalformed
	}
	all := s
	if !s.SkipOptionalASN1(tagVersion) || !s.ReadASN1(&f.serial, asn1.INTEGER) ||
		!s.ReadASN1Element(&f.algorithm, asn1.SEQUENCE) || !s.SkipASN1(asn1.SEQUENCE) ||
		!s.ReadASN1(&f.validity, asn1.SEQUENCE) || !s.ReadASN1(&f.subject, asn1.SEQUENCE) ||
		!s.ReadASN1Element(&f.spki, asn1.SEQUENCE) ||
		!s.SkipOptionalASN1(tagIssuerUID) || !s.SkipOptionalASN1(tagSubjectUID) {
		return f, errMalformed
	}
	f.lead = all[:len(all)-len(s)]
	if s.Empty() {
		return f, nil
	}
	var wrapper, list cryptobyte.String
	if !s.ReadASN1(&wrapper, tagExtensions) || !s.Empty() || !wrapper.ReadASN1(&list, asn1.SEQUENCE) || !wrapper.Empty() {
		return f, errMalformed
	}
	f.list = list
	for !list.Empty() {
		if !new(extension).read(&list) {
			return f, errMalformed
		}
	}
	return f, nil
}

func (e *extension) read(list *cryptobyte.String) bool {
	if !list.ReadASN1Element(&e.raw, asn1.SEQUENCE) {
		return false
	}
	s := e.raw
	return s.ReadASN1(&s, asn1.SEQUENCE) && s.ReadASN1(&e.oid, asn1.OBJECT_IDENTIFIER) &&
		s.SkipOptionalASN1(asn1.BOOLEAN) && s.ReadASN1(&e.value, asn1.OCTET_STRING)
}

// extensions yields each extension, without allocating.
func (f *fields) extensions(yield func(extension) bool) {
	var e extension
	for list := f.list; e.read(&list); {
		if !yield(e) {
			return
		}
	}
}

// Strip returns der without the CT poison and SCT list extensions, which is the part that a
// precertificate and its certificate share (RFC 6962, section 3.2).
func Strip(der []byte) ([]byte, error) {
	f, err := split(der)
	if err != nil {
		return nil, err
	}
	return f.appendStripped(make([]byte, 0, len(der))), nil
}

func (e extension) isForCT() bool { return string(e.oid) == oidPoison || string(e.oid) == oidSCTList }

// appendStripped works out the lengths first, so that it needs no buffer but out.
func (f *fields) appendStripped(out []byte) []byte {
	kept := 0
	for e := range f.extensions {
		if !e.isForCT() {
			kept += len(e.raw)
		}
	}
	var headers []byte // of the extensions, if any are left
	if kept > 0 {
		list := appendHeader(make([]byte, 0, 8), asn1.SEQUENCE, kept)
		headers = appendHeader(make([]byte, 0, 16), tagExtensions, len(list)+kept)
		headers = append(headers, list...)
	}

	out = appendHeader(out, asn1.SEQUENCE, len(f.lead)+len(headers)+kept)
	out = append(out, f.lead...)
	out = append(out, headers...)
	for e := range f.extensions {
		if !e.isForCT() {
			out = append(out, e.raw...)
		}
	}
	return out
}

// appendHeader appends a DER tag and length (X.690, section 8.1.3).
func appendHeader(out []byte, tag asn1.Tag, length int) []byte {
	if length < 0x80 {
		return append(out, byte(tag), byte(length))
	}
	size := (bits.Len(uint(length)) + 7) / 8
	out = append(out, byte(tag), 0x80|byte(size))
	for i := size - 1; i >= 0; i-- {
		out = append(out, byte(length>>(8*i)))
	}
	return out
}

// Of returns the TBSCertificate inside a DER certificate.
func Of(cert cryptobyte.String) ([]byte, error) {
	var der cryptobyte.String
	if !cert.ReadASN1(&cert, asn1.SEQUENCE) || !cert.ReadASN1Element(&der, asn1.SEQUENCE) {
		return nil, errors.New("malformed certificate")
	}
	return der, nil
}

// Unsigned parses der as a certificate with an empty signature, for display.
func Unsigned(der []byte) (*x509.Certificate, error) {
	f, err := split(der)
	if err != nil {
		return nil, err
	}
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddBytes(der)
		b.AddBytes(f.algorithm)
		b.AddASN1BitString(nil)
	})
	cert, err := b.Bytes()
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(cert)
}

// ID returns the ID of the certificate whose issuer's SubjectPublicKeyInfo has the given hash.
func ID(issuerKeyHash [32]byte, der []byte) ([32]byte, error) {
	f, err := split(der)
	if err != nil {
		return [32]byte{}, err
	}
	message := make([]byte, 0, 1536) // on the stack, and enough for most
	message = append(message, "ctstaple v1 certificate\x00"...)
	message = append(message, issuerKeyHash[:]...)
	return sha256.Sum256(f.appendStripped(message)), nil
}
