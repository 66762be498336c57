package crl

import (
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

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
	return generalName{tagDirectoryName, string(NameOf(der))}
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
func namesOnly(names []generalName, want Name) bool {
	found := false
	for _, n := range names {
		if n.tag == tagDirectoryName {
			if Name(n.value) != want {
				return false
			}
			found = true
		}
	}
	return found
}

// namesInASCII reports whether the first rules match each distinguished name in a well-formed GeneralNames with want.
func namesInASCII(names cryptobyte.String, want []byte) bool {
	var value cryptobyte.String
	var tag asn1.Tag
	for names.ReadAnyASN1(&value, &tag) {
		if tag == tagDirectoryName && asciiNameOf(value) != asciiNameOf(want) {
			return false
		}
	}
	return true
}
