package crl

import (
	"crypto/x509"
	"fmt"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// An oid is the content octets of an OBJECT IDENTIFIER, which millions of entries can compare without allocating.
type oid string

const (
	oidKeyUsage           oid = "\x55\x1d\x0f" // 2.5.29.15
	oidIssuerAltName      oid = "\x55\x1d\x12"
	oidNumber             oid = "\x55\x1d\x14"
	oidReasonCode         oid = "\x55\x1d\x15"
	oidHoldInstruction    oid = "\x55\x1d\x17"
	oidInvalidityDate     oid = "\x55\x1d\x18"
	oidDeltaIndicator     oid = "\x55\x1d\x1b"
	oidIssuingPoint       oid = "\x55\x1d\x1c"
	oidCertificateIssuer  oid = "\x55\x1d\x1d"
	oidDistributionPoints oid = "\x55\x1d\x1f"
	oidAuthorityKeyID     oid = "\x55\x1d\x23"
	oidFreshest           oid = "\x55\x1d\x2e"

	oidMicrosoftCAVersion oid = "\x2b\x06\x01\x04\x01\x82\x37\x15\x01" // 1.3.6.1.4.1.311.21.1
)

const reasonRemoveFromCRL = 8

func (o oid) String() string {
	var parsed x509.OID
	if len(o) > 64 || parsed.UnmarshalBinary([]byte(o)) != nil {
		return "(invalid OID)"
	}
	return parsed.String()
}

func extensionOf(cert *x509.Certificate, id oid) (value []byte, present bool) {
	var want x509.OID
	_ = want.UnmarshalBinary([]byte(id)) // one of the constants above
	for _, e := range cert.Extensions {
		if want.EqualASN1OID(e.Id) {
			return e.Value, true
		}
	}
	return nil, false
}

type extension struct {
	id       []byte
	critical bool
	value    cryptobyte.String
}

func readExtension(s *cryptobyte.String) (e extension, ok bool) {
	var body cryptobyte.String
	ok = s.ReadASN1(&body, asn1.SEQUENCE) && body.ReadASN1Bytes(&e.id, asn1.OBJECT_IDENTIFIER) &&
		readFlag(&body, asn1.BOOLEAN, &e.critical) && body.ReadASN1(&e.value, asn1.OCTET_STRING) && body.Empty()
	return e, ok
}

// readFlag reads a BOOLEAN DEFAULT FALSE.
func readFlag(s *cryptobyte.String, tag asn1.Tag, out *bool) bool {
	var v cryptobyte.String
	var present bool
	if !s.ReadOptionalASN1(&v, &present, tag) || present && len(v) != 1 {
		return false
	}
	*out = present && v[0] != 0
	return true
}

func (l *List) parseExtensions(explicit cryptobyte.String) error {
	var s cryptobyte.String
	if !explicit.ReadASN1(&s, asn1.SEQUENCE) || !explicit.Empty() {
		return malformed("bad extension list")
	}
	seen := make(map[oid]bool)
	for !s.Empty() {
		e, ok := readExtension(&s)
		if !ok {
			return malformed("bad extension")
		}
		id := oid(e.id)
		if seen[id] {
			return malformed("repeated extension " + id.String())
		}
		seen[id] = true
		if !l.parseExtension(e) {
			return malformed("bad extension " + id.String())
		}
	}
	return nil
}

func (l *List) parseExtension(e extension) bool {
	if oid(e.id) == oidMicrosoftCAVersion {
		l.ownKeyOnly = true
	}
	switch oid(e.id) {
	case oidNumber:
		l.Number = new(big.Int)
		return e.value.ReadASN1Integer(l.Number) && e.value.Empty()
	case oidDeltaIndicator:
		l.BaseNumber = new(big.Int)
		return e.value.ReadASN1Integer(l.BaseNumber) && e.value.Empty()
	case oidIssuingPoint:
		return l.scope.parse(e.value, l.RawIssuer)
	case oidFreshest:
		points, ok := parsePoints(e.value, l.RawIssuer)
		l.DeltaURLs = httpURLs(points)
		return ok
	case oidAuthorityKeyID, oidIssuerAltName:
		// Hints for finding the signer, whom the signature settles.
	default:
		if e.critical {
			l.refuse(fmt.Errorf("%w: %s", ErrCriticalExtension, oid(e.id)))
		}
	}
	return true
}

// entryExtensions reports whether an entry's reason is removeFromCRL, and notes a change of issuer.
func (p *parser) entryExtensions(s cryptobyte.String) (removed, ok bool) {
	var sawReason, sawIssuer bool
	for !s.Empty() {
		e, ok := readExtension(&s)
		if !ok {
			return false, false
		}
		switch oid(e.id) {
		case oidReasonCode:
			var reason int
			if sawReason || !e.value.ReadASN1Enum(&reason) || !e.value.Empty() {
				return false, false
			}
			sawReason = true
			removed = reason == reasonRemoveFromCRL
		case oidCertificateIssuer:
			if sawIssuer || !p.changeIssuer(e.value) {
				return false, false
			}
			sawIssuer = true
		case oidInvalidityDate, oidHoldInstruction:
			// Neither can make a revoked certificate good.
		default:
			// RFC 5280, 5.3: one such entry spoils the list for every certificate.
			if e.critical && p.list.unusable == nil {
				p.list.refuse(fmt.Errorf("%w: %s, in entry number %d", ErrCriticalExtension, oid(e.id), p.list.Entries+1))
			}
		}
	}
	return removed, true
}

// changeIssuer applies a certificateIssuer, which holds for the following entries too (RFC 5280, 5.3.3).
func (p *parser) changeIssuer(value cryptobyte.String) bool {
	var s cryptobyte.String
	if !value.ReadASN1(&s, asn1.SEQUENCE) || !value.Empty() {
		return false
	}
	names, ok := parseGeneralNames(s)
	p.list.delegated = true
	p.otherIssuer = !namesOnly(names, p.list.issuer)
	if !p.otherIssuer && !namesInASCII(s, p.list.RawIssuer) {
		p.list.respelledEntries = true
	}
	return ok
}
