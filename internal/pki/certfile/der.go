package certfile

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"slices"
)

const (
	aRequest   = "a certificate request (CSR), which a CA has yet to answer"
	aCRL       = "a revocation list (CRL)"
	aPublicKey = "a public key"

	oidSignedData = "\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02" // 1.2.840.113549.1.7.2
)

// looksBinary tells an ASN.1 SEQUENCE from text, which may also start with the byte "0".
func looksBinary(data []byte) bool {
	if len(data) < 3 || data[0] != tagSequence {
		return false
	}
	return data[1] >= 0x80 && data[1] <= 0x84 || data[2] == tagInteger || data[2] == tagOID ||
		data[2] == tagSequence && len(data) == 2+int(data[1])
}

// addBinary adds one or more joined objects.
func (p *parser) addBinary(data []byte) {
	for rest := data; len(bytes.TrimLeft(rest, "\x00\r\n\t ")) > 0 && !p.full(); {
		rest = bytes.TrimLeft(rest, "\r\n")
		where := "the data"
		if len(rest) < len(data) {
			where = fmt.Sprintf("the data at byte %d", len(data)-len(rest))
		}
		e, after, ok := split(rest)
		if !ok {
			p.fault("%s is damaged: it is cut short or is not DER", where)
			return
		}
		p.addObject(where, e.raw)
		rest = after
	}
}

// addObject adds one ASN.1 object of any kind, going by its shape.
func (p *parser) addObject(where string, der []byte) {
	e, rest, ok := split(der)
	if !ok || len(rest) > 0 || e.tag != tagSequence {
		p.fault("%s is damaged: its length is wrong, or it is not DER", where)
		return
	}

	parts := e.children()
	switch {
	case startsWith(parts, tagOID): // ContentInfo
		p.addPKCS7(where, parts)
	case startsWith(parts, tagInteger, tagSequence) && bytes.Equal(parts[0].body, []byte{3}): // PFX, version 3
		p.addPKCS12(e)
	case len(parts) == 2 && (startsWith(parts, tagSequence, tagBitString) || startsWith(parts, tagInteger, tagInteger)):
		// SubjectPublicKeyInfo or RSAPublicKey
		p.note(aPublicKey)
	case startsWith(parts, tagInteger) && len(parts[0].body) == 1, len(parts) == 2 && startsWith(parts, tagSequence, tagOctetString):
		// A private key starts with a small version number, unless it is an EncryptedPrivateKeyInfo.
		p.addKey(p.derKey(where, der))
	default:
		p.addSigned(where, der)
	}
}

// addSigned adds a certificate, or notes the request or CRL that has the same outer shape.
func (p *parser) addSigned(where string, der []byte) {
	c, err := x509.ParseCertificate(der)
	if err == nil {
		p.addCertificate(c)
	} else if _, csrErr := x509.ParseCertificateRequest(der); csrErr == nil {
		p.note(aRequest)
	} else if _, crlErr := x509.ParseDERCRL(der); crlErr == nil { //nolint:staticcheck // its successor refuses version 1
		p.note(aCRL)
	} else {
		p.fault("%s is damaged or is not a valid certificate: %w", where, err)
	}
}

// addPKCS7 adds the certificates of a SignedData (RFC 5652, section 5.1).
func (p *parser) addPKCS7(where string, contentInfo []element) {
	if string(contentInfo[0].body) != oidSignedData {
		p.fault("%s is not a PKCS#7 certificate bundle", where)
		return
	}

	var fields []element
	if startsWith(contentInfo, tagOID, tagContext0) {
		if content := contentInfo[1].children(); startsWith(content, tagSequence) {
			fields = content[0].children()
		}
	}
	if len(fields) < 4 {
		p.fault("%s is damaged: it is not valid PKCS#7", where)
		return
	}

	set := fields[3]
	if set.tag != tagContext0 || len(set.body) == 0 {
		p.note("an empty PKCS#7 bundle")
		return
	}
	certs := set.children()
	if certs == nil {
		p.fault("%s is damaged: its list of certificates is malformed or too long", where)
	}
	for i, c := range certs {
		p.addSigned(fmt.Sprintf("certificate %d of %s", i+1, where), c.raw)
	}
}

// addTrusted adds OpenSSL's TRUSTED CERTIFICATE: a certificate, then the uses it is trusted and rejected for.
// System bundles in this form list distrusted roots too, so the uses cannot be ignored.
func (p *parser) addTrusted(where string, der []byte) {
	e, rest, ok := split(der)
	var uses struct {
		Trusted  []asn1.ObjectIdentifier `asn1:"optional"`
		Rejected []asn1.ObjectIdentifier `asn1:"optional,tag:0"`
	}
	if ok && len(rest) > 0 {
		after, err := asn1.Unmarshal(rest, &uses)
		ok = err == nil && len(after) == 0
	}
	if !ok {
		p.fault("%s is damaged: it is not a certificate with trust settings", where)
		return
	}

	p.addSigned(where, e.raw)
	if slices.ContainsFunc(uses.Rejected, coversTLS) || len(uses.Trusted) > 0 && !slices.ContainsFunc(uses.Trusted, coversTLS) {
		p.distrust(e.raw)
	}
}

func coversTLS(use asn1.ObjectIdentifier) bool {
	const serverAuth, clientAuth, anyUse = "1.3.6.1.5.5.7.3.1", "1.3.6.1.5.5.7.3.2", "2.5.29.37.0"
	return slices.Contains([]string{serverAuth, clientAuth, anyUse}, use.String())
}
