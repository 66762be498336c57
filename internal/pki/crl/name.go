package crl

import (
	"crypto/x509/pkix"
	stdasn1 "encoding/asn1"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// A name is a distinguished name in a form that is equal for names that match.
type name string

// canonicalName follows RFC 5280, 7.1 as far as ASCII goes: it ignores case, insignificant spaces, the order within
// an RDN and the choice among PrintableString, UTF8String and IA5String. All else must be the same bytes, so that
// the outcome never depends on a Unicode version.
func canonicalName(der []byte) name {
	verbatim := name("?" + string(der))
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
			if tag == asn1.PrintableString || tag == asn1.UTF8String || tag == asn1.IA5String {
				words := strings.FieldsFunc(lowerASCII(string(value)), func(r rune) bool { return r == ' ' })
				tag, value = asn1.UTF8String, []byte(strings.Join(words, " "))
			}
			attributes = append(attributes, string(id)+string(wrap(tag, value)))
		}
		slices.Sort(attributes)
		out = append(out, wrap(asn1.SET, []byte(strings.Join(attributes, "")))...)
	}
	return name(out)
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

func primitive(n uint8) asn1.Tag   { return asn1.Tag(n).ContextSpecific() }
func constructed(n uint8) asn1.Tag { return primitive(n).Constructed() }

const (
	tagDirectoryName asn1.Tag = 0xa4
	tagURI           asn1.Tag = 0x86
)

// A generalName is a GeneralName in a form that is equal for names that match.
type generalName struct {
	tag   asn1.Tag
	value string
}

func directoryName(der []byte) generalName {
	return generalName{tagDirectoryName, string(canonicalName(der))}
}

// parseGeneralNames parses the content of a GeneralNames, which may not be empty.
func parseGeneralNames(s cryptobyte.String) (names []generalName, ok bool) {
	for !s.Empty() {
		var value cryptobyte.String
		var tag asn1.Tag
		if !s.ReadAnyASN1(&value, &tag) {
			return nil, false
		}
		switch tag {
		case tagDirectoryName:
			names = append(names, directoryName(value))
		case tagURI:
			names = append(names, generalName{tag, canonicalURI(string(value))})
		default:
			names = append(names, generalName{tag, string(value)})
		}
	}
	return names, len(names) > 0
}

// canonicalURI lowers the scheme and the host (RFC 5280, 7.4). Shards differ in the rest, which is left alone.
func canonicalURI(uri string) string {
	scheme, rest, ok := strings.Cut(uri, "://")
	if !ok || strings.ContainsAny(scheme, ":/?#") {
		return uri
	}
	end := strings.IndexAny(rest+"/", "/?#")
	host := strings.LastIndexByte(rest[:end], '@') + 1
	return lowerASCII(scheme) + "://" + rest[:host] + lowerASCII(rest[host:end]) + rest[end:]
}

// namesOnly reports whether want is among the names, and no other distinguished name is.
func namesOnly(names []generalName, want name) bool {
	found := false
	for _, n := range names {
		if n.tag == tagDirectoryName {
			if name(n.value) != want {
				return false
			}
			found = true
		}
	}
	return found
}
