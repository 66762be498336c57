package tbs

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/text/encoding/unicode"

	"github.com/ctstaple/ctstaple/internal/scheme/names"
)

// MaxNames bounds the names of one certificate. Public CAs stop at about a thousand.
const MaxNames = 2048

// Facts is what the log indexes. Its byte slices point into the TBSCertificate.
type Facts struct {
	Serial   []byte // contents of the DER INTEGER
	NotAfter time.Time
	SPKI     []byte

	// Names has no duplicates and is never empty. Proofs of presence are for the first.
	Names []names.Name

	// Scope is equal for certificates of one issuer that the same CRLs cover.
	Scope []byte
}

// Parse reads a DER TBSCertificate.
func Parse(der []byte) (*Facts, error) {
	f, err := split(der)
	if err != nil {
		return nil, err
	}
	facts := &Facts{Serial: f.serial, SPKI: f.spki, Names: make([]names.Name, 0, 2), Scope: make([]byte, 0, 96)}
	var notBefore cryptobyte.String
	if !f.validity.ReadAnyASN1(&notBefore, new(asn1.Tag)) || !readTime(&f.validity, &facts.NotAfter) {
		return nil, errMalformed
	}
	for e := range f.extensions {
		switch string(e.oid) {
		case oidSubjectAltName:
			ok := facts.addAltNames(e.value)
			if !ok {
				return nil, errMalformed
			}
		case oidBasicConstraints, oidCRLPoints, oidFreshestCRL:
			facts.Scope = append(facts.Scope, e.raw...)
		}
	}

	if !facts.hasDNSName() {
		ok := facts.addCommonNames(f.subject)
		if !ok {
			return nil, errMalformed
		}
	}
	if err := facts.tidyNames(); err != nil {
		return nil, err
	}
	return facts, nil
}

func readTime(s *cryptobyte.String, t *time.Time) bool {
	if s.PeekASN1Tag(asn1.UTCTime) {
		return s.ReadASN1UTCTime(t)
	}
	return s.ReadASN1GeneralizedTime(t)
}

func (f *Facts) addAltNames(s cryptobyte.String) bool {
	if !s.ReadASN1(&s, asn1.SEQUENCE) {
		return false
	}
	for !s.Empty() {
		var value cryptobyte.String
		var tag asn1.Tag
		if !s.ReadAnyASN1(&value, &tag) {
			return false
		}
		switch tag { // RFC 5280, section 4.2.1.6
		case 0x81:
			f.Names = append(f.Names, names.New(names.Email, value))
		case 0x82:
			f.Names = append(f.Names, names.New(names.DNS, value))
		case 0x86:
			f.Names = append(f.Names, names.New(names.URI, value))
		case 0x87:
			f.Names = append(f.Names, names.New(names.IP, value))
		}
	}
	return true
}

func (f *Facts) hasDNSName() bool {
	return slices.ContainsFunc(f.Names, func(n names.Name) bool { return n.Kind == names.DNS })
}

func (f *Facts) addCommonNames(subject cryptobyte.String) bool {
	const tagBMPString = 30
	for !subject.Empty() {
		var set cryptobyte.String
		if !subject.ReadASN1(&set, asn1.SET) {
			return false
		}
		for !set.Empty() {
			var pair, oid, value cryptobyte.String
			var tag asn1.Tag
			if !set.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER) || !pair.ReadAnyASN1(&value, &tag) {
				return false
			}
			if string(oid) != oidCommonName {
				continue
			}
			if tag == tagBMPString {
				var err error
				value, err = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder().Bytes(value)
				if err != nil {
					return false
				}
			}
			f.Names = append(f.Names, names.FromCommonName(value))
		}
	}
	return true
}

// tidyNames applies the limits and drops duplicates. A certificate with no name gets an empty one.
func (f *Facts) tidyNames() error {
	if len(f.Names) == 0 {
		f.Names = []names.Name{{Kind: names.CommonName}}
	}
	if len(f.Names) > MaxNames {
		return fmt.Errorf("certificate has %d names; the limit is %d", len(f.Names), MaxNames)
	}
	seen := make(map[names.Name]bool)
	unique := f.Names[:0]
	for _, n := range f.Names {
		if len(n.Text) > names.MaxLength {
			return fmt.Errorf("certificate has a name of %d bytes; the limit is %d", len(n.Text), names.MaxLength)
		}
		if !seen[n] {
			seen[n] = true
			unique = append(unique, n)
		}
	}
	f.Names = unique
	return nil
}
