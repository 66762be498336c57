package crl

import (
	"testing"

	"golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func nameIn(tag asn1.Tag, value string) []byte {
	return seq(el(asn1.SET, seq(el(asn1.OBJECT_IDENTIFIER, []byte{0x55, 4, 3}), el(tag, []byte(value)))))
}

func TestNamesMatch(t *testing.T) {
	const name = "Zürich Straße CA"
	ca := newCA(newKey(), 0)
	for spelling, c := range map[string]struct {
		der                 []byte
		match, needsUpgrade bool
	}{
		"ASCII case and spaces": {commonName("  züRICH   straße ca "), true, false},
		"other case":            {commonName("ZÜRICH STRASSE CA"), true, true},
		"decomposed":            {commonName("Zu\u0308rich Straße CA"), true, true},
		"full width":            {commonName("Zürich Straße \uff23\uff21"), true, true},
		"other spaces":          {commonName("Zürich\u00a0Straße\tCA"), true, true},
		"invisible":             {commonName("\ufeffZü\u00adrich Straße CA\x00"), true, true},
		"TeletexString":         {nameIn(asn1.T61String, "Z\xfcrich Stra\xdfe CA"), true, true},
		"BMPString":             {nameIn(tagBMPString, must(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(name))), true, true},
		"UniversalString":       {nameIn(tagUniversalString, must(utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM).NewEncoder().String(name))), true, true},
		"no accent":             {commonName("Zurich Straße CA"), false, true},
		"no space":              {commonName("ZürichStraße CA"), false, true},
		"Cyrillic":              {commonName("Zürich Straße \u0421\u0410"), false, true},
		"not text":              {nameIn(asn1.OCTET_STRING, name), false, true},
		"half a character":      {nameIn(tagBMPString, "\x00Z\x00"), false, true},
	} {
		l := ca.list(t, spec{issuer: c.der})
		if got := l.namesIssuer(commonName(name)); got != c.match {
			t.Errorf("%s: match is %t", spelling, got)
		}
		if got := l.NeedsUpgrade(commonName(name)); (got != "") != c.needsUpgrade {
			t.Errorf("%s: needs an upgrade for %q", spelling, got)
		}
	}
}

// Stored revocations rest on the first rules, so what those matched must go on matching.
func FuzzNamesMatchAsBefore(f *testing.F) {
	f.Add("Test  CA", "test ca", uint8(asn1.PrintableString))
	f.Add("É\xff A", "É\xff  a", uint8(asn1.IA5String))
	f.Fuzz(func(t *testing.T, a, b string, tag uint8) {
		x, y := commonName(a), nameIn(asn1.Tag(tag%31), b)
		if asciiNameOf(x) == asciiNameOf(y) && NameOf(x) != NameOf(y) {
			t.Errorf("%q and %q no longer match", a, b)
		}
	})
}
