package crl

import (
	"crypto/x509/pkix"
	stdasn1 "encoding/asn1"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// A Name is a distinguished name in a form that is equal for names that match.
type Name string

// NameOf returns the Name of a DER distinguished name. It follows RFC 5280, 7.1: the order within
// an RDN and the string type make no difference, and neither does what RFC 4518 prepares away.
func NameOf(der []byte) Name { return canonicalName(der, prepareString) }

// asciiNameOf is NameOf under the first rules, which knew only ASCII. See [List.NeedsUpgrade].
func asciiNameOf(der []byte) Name { return canonicalName(der, prepareASCII) }

// canonicalName rewrites each attribute that prepare can read, and leaves the others as they are.
func canonicalName(der []byte, prepare func(asn1.Tag, []byte) (string, bool)) Name {
	verbatim := Name("?" + string(der))
	s := cryptobyte.String(der)
	var rdns cryptobyte.String
	if !s.ReadASN1(&rdns, asn1.SEQUENCE) || !s.Empty() {
		return verbatim
	}
	var out []byte
	for !rdns.Empty() {
		var set cryptobyte.String
		if !rdns.ReadASN1(&set, asn1.SET) {
			return verbatim
		}
		var attributes []string
		for !set.Empty() {
			var attribute, id, value cryptobyte.String
			var tag asn1.Tag
			if !set.ReadASN1(&attribute, asn1.SEQUENCE) || !attribute.ReadASN1Element(&id, asn1.OBJECT_IDENTIFIER) ||
				!attribute.ReadAnyASN1(&value, &tag) || !attribute.Empty() {
				return verbatim
			}
			if text, ok := prepare(tag, value); ok {
				tag, value = asn1.UTF8String, []byte(text)
			}
			attributes = append(attributes, string(id)+string(wrap(tag, value)))
		}
		slices.Sort(attributes)
		out = append(out, wrap(asn1.SET, []byte(strings.Join(attributes, "")))...)
	}
	return Name(out)
}

func prepareASCII(tag asn1.Tag, value []byte) (string, bool) {
	if tag != asn1.PrintableString && tag != asn1.UTF8String && tag != asn1.IA5String {
		return "", false
	}
	return squeezeSpaces(lowerASCII(string(value))), true
}

// prepareString takes the steps of RFC 4518, section 2. Unicode keeps the case folding and the
// normal form of an assigned character stable, so builds with different tables agree.
func prepareString(tag asn1.Tag, value []byte) (string, bool) {
	text, ok := transcode(tag, value)
	if !ok || !utf8.ValidString(text) {
		// Such text has no prepared form, but it still matches wherever the first rules let it.
		return prepareASCII(tag, value)
	}
	text = strings.Map(mapCharacter, text)
	if isASCII(text) {
		return squeezeSpaces(lowerASCII(text)), true
	}
	// A normal form may bring out capitals, as with U+2121, and folding may undo a normal form.
	for range 2 {
		text = norm.NFKC.String(cases.Fold().String(text))
	}
	return squeezeSpaces(text), true
}

const (
	tagUniversalString asn1.Tag = 28
	tagBMPString       asn1.Tag = 30
)

func transcode(tag asn1.Tag, value []byte) (string, bool) {
	switch tag {
	case asn1.PrintableString, asn1.UTF8String, asn1.IA5String:
		return string(value), true
	case asn1.T61String: // in practice Latin-1, as OpenSSL and crypto/x509 read it
		return decodeFixedWidth(value, 1)
	case tagBMPString:
		return decodeFixedWidth(value, 2)
	case tagUniversalString:
		return decodeFixedWidth(value, 4)
	}
	return "", false
}

// decodeFixedWidth reads big-endian code points.
func decodeFixedWidth(value []byte, width int) (string, bool) {
	var text strings.Builder
	for unit := range slices.Chunk(value, width) {
		var r rune
		for _, b := range unit {
			r = r<<8 | rune(b)
		}
		if len(unit) < width || !utf8.ValidRune(r) {
			return "", false
		}
		text.WriteRune(r)
	}
	return text.String(), true
}

// mapCharacter is RFC 4518, 2.2, but for the case folding. It returns -1 for a character to drop.
func mapCharacter(r rune) rune {
	switch {
	case ' ' <= r && r <= '~':
		return r
	case unicode.IsSpace(r):
		return ' '
	case r == 0x034f, r == 0x1806, 0x180b <= r && r <= 0x180d, 0xfe00 <= r && r <= 0xfe0f, r == 0xfffc,
		unicode.In(r, unicode.Cc, unicode.Cf):
		return -1
	}
	return r
}

func squeezeSpaces(s string) string {
	return strings.Join(strings.FieldsFunc(s, func(r rune) bool { return r == ' ' }), " ")
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r > unicode.MaxASCII })
}

func lowerASCII(s string) string {
	b := []byte(s)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] = c + 'a' - 'A'
		}
	}
	return string(b)
}

func displayName(der []byte) string {
	var rdns pkix.RDNSequence
	if _, err := stdasn1.Unmarshal(der, &rdns); err != nil {
		return "(unreadable name)"
	}
	return rdns.String()
}
