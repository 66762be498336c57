package crl

import (
	"crypto/x509"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// reasons is a set of ReasonFlags: bit n stands for flag n. Flag 0 is unused.
type reasons uint16

const allReasons reasons = 0x1fe

func (r reasons) String() string {
	var names []string
	for i, n := range []string{
		"keyCompromise", "cACompromise", "affiliationChanged", "superseded",
		"cessationOfOperation", "certificateHold", "privilegeWithdrawn", "aACompromise",
	} {
		if r&(2<<i) != 0 {
			names = append(names, n)
		}
	}
	return strings.Join(names, ", ")
}

// readExcluded reads optional ReasonFlags and gives the reasons that they leave out.
func readExcluded(s *cryptobyte.String, tag asn1.Tag, out *reasons) bool {
	var bits cryptobyte.String
	var present bool
	if !s.ReadOptionalASN1(&bits, &present, tag) {
		return false
	}
	if !present {
		return true
	}
	if len(bits) == 0 || bits[0] > 7 {
		return false
	}
	*out = allReasons
	for i := range min(8*(len(bits)-1)-int(bits[0]), 9) {
		if bits[1+i/8]&(0x80>>(i%8)) != 0 {
			*out &^= 1 << i
		}
	}
	return true
}

// readPointName reads an optional DistributionPointName, of which the relative form extends issuer.
func readPointName(s *cryptobyte.String, issuer cryptobyte.String, out *[]generalName) (ok bool) {
	var choice, content, rdns cryptobyte.String
	var present bool
	var tag asn1.Tag
	if !s.ReadOptionalASN1(&choice, &present, constructed(0)) {
		return false
	}
	switch {
	case !present:
		return true
	case !choice.ReadAnyASN1(&content, &tag) || !choice.Empty():
	case tag == constructed(0):
		*out, ok = parseGeneralNames(content)
	case tag == constructed(1) && issuer.ReadASN1(&rdns, asn1.SEQUENCE):
		*out, ok = []generalName{directoryName(wrap(asn1.SEQUENCE, slices.Concat(rdns, wrap(asn1.SET, content))))}, true
	}
	return ok
}

// scope is an issuingDistributionPoint (RFC 5280, 5.2.5). Its zero value restricts nothing.
type scope struct {
	raw                                       string
	names                                     []generalName
	excluded                                  reasons
	onlyUser, onlyCA, onlyAttribute, indirect bool
}

func (sc *scope) parse(value cryptobyte.String, issuer []byte) bool {
	sc.raw = string(value)
	var s cryptobyte.String
	return value.ReadASN1(&s, asn1.SEQUENCE) && value.Empty() &&
		readPointName(&s, issuer, &sc.names) &&
		readFlag(&s, primitive(1), &sc.onlyUser) &&
		readFlag(&s, primitive(2), &sc.onlyCA) &&
		readExcluded(&s, primitive(3), &sc.excluded) &&
		readFlag(&s, primitive(4), &sc.indirect) &&
		readFlag(&s, primitive(5), &sc.onlyAttribute) && s.Empty()
}

// A point is a DistributionPoint (RFC 5280, 4.2.1.13).
type point struct {
	names    []generalName
	excluded reasons
	indirect bool // its cRLIssuer is not the issuer itself
	implied  bool // it is not in the certificate, but stands for the issuer's own names
}

func parsePoints(value cryptobyte.String, issuer []byte) (points []point, ok bool) {
	var list cryptobyte.String
	if !value.ReadASN1(&list, asn1.SEQUENCE) || !value.Empty() {
		return nil, false
	}
	for !list.Empty() {
		var s, crlIssuer cryptobyte.String
		var p point
		var hasIssuer bool
		if !list.ReadASN1(&s, asn1.SEQUENCE) || !readPointName(&s, issuer, &p.names) ||
			!readExcluded(&s, primitive(1), &p.excluded) ||
			!s.ReadOptionalASN1(&crlIssuer, &hasIssuer, constructed(2)) || !s.Empty() {
			return nil, false
		}
		if hasIssuer {
			names, _ := parseGeneralNames(crlIssuer) // unreadable names are not the issuer's
			p.indirect = !namesOnly(names, NameOf(issuer))
			if p.names == nil {
				p.names = names // RFC 5280, 6.3.3 (b) (2) (i)
			}
		}
		points = append(points, p)
	}
	return points, true
}

// pointsOf returns the distribution points at which the certificate's own issuer publishes.
func pointsOf(cert *x509.Certificate) ([]point, error) {
	value, present := extensionOf(cert, oidDistributionPoints)
	if !present {
		return []point{impliedPoint(cert)}, nil
	}
	points, ok := parsePoints(value, cert.RawIssuer)
	if !ok || len(points) == 0 {
		return nil, fmt.Errorf("%w: its distribution points are malformed", ErrScope)
	}
	points = slices.DeleteFunc(points, func(p point) bool { return p.indirect })
	if len(points) == 0 {
		return nil, fmt.Errorf("%w: the certificate leaves its revocation to a cRLIssuer", ErrIndirect)
	}
	return append(points, impliedPoint(cert)), nil
}

// impliedPoint is the one that every certificate has, by the last paragraph of RFC 5280, 6.3.3.
func impliedPoint(cert *x509.Certificate) point {
	p := point{implied: true, names: []generalName{directoryName(cert.RawIssuer)}}
	value, _ := extensionOf(cert, oidIssuerAltName)
	encoded := cryptobyte.String(value)
	var content cryptobyte.String
	if encoded.ReadASN1(&content, asn1.SEQUENCE) {
		altNames, _ := parseGeneralNames(content) // unreadable names match nothing
		p.names = append(p.names, altNames...)
	}
	return p
}

// covers returns the reasons for which a list of this scope would name the certificate (RFC 5280, 6.3.3 b and d).
func (sc *scope) covers(cert *x509.Certificate, points []point, assigned bool) (reasons, error) {
	isCA := cert.BasicConstraintsValid && cert.IsCA
	if sc.onlyUser && isCA {
		return 0, fmt.Errorf("%w: it lists end-entity certificates only", ErrScope)
	}
	if sc.onlyCA && !isCA {
		return 0, fmt.Errorf("%w: it lists CA certificates only", ErrScope)
	}
	var covered reasons
	for _, p := range points {
		named := slices.ContainsFunc(p.names, func(n generalName) bool { return slices.Contains(sc.names, n) })
		onlyPoint := p.implied && len(points) == 1
		// A list that names no point may be the one that a point limits to some reasons. So it
		// counts for the implied point only if there is no other.
		unnamed := sc.names == nil && (!p.implied || onlyPoint)
		if named || unnamed || assigned && onlyPoint {
			covered |= allReasons &^ p.excluded &^ sc.excluded
		}
	}
	if covered == 0 {
		return 0, fmt.Errorf("%w: it is for another distribution point", ErrScope)
	}
	return covered, nil
}

// URLs returns the HTTP locations that the certificate gives for its lists, deltas included.
// A list may name more in [List.DeltaURLs].
//
// A point with another cRLIssuer is among them, since FreeIPA names one and then signs the list itself.
func URLs(cert *x509.Certificate) []string {
	return httpURLs(append(pointsIn(cert, oidDistributionPoints), pointsIn(cert, oidFreshest)...))
}

func deltaURLs(cert *x509.Certificate) []string { return httpURLs(pointsIn(cert, oidFreshest)) }

// pointsIn returns the points in one of the certificate's extensions, or none if that is malformed.
func pointsIn(cert *x509.Certificate, id oid) []point {
	value, _ := extensionOf(cert, id)
	points, _ := parsePoints(value, cert.RawIssuer)
	return points
}

func httpURLs(points []point) []string {
	var urls []string
	for _, p := range points {
		for _, n := range p.names {
			isHTTP := n.tag == tagURI && (strings.HasPrefix(n.value, "http://") || strings.HasPrefix(n.value, "https://"))
			if isHTTP && !slices.Contains(urls, n.value) {
				urls = append(urls, n.value)
			}
		}
	}
	return urls
}
