package crl

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"
)

var errRevoked = errors.New("revoked")

// outcome is nil for a covered chain.
func outcome(t *testing.T, s Status) error {
	t.Helper()
	switch {
	case s.Revoked != nil && s.CoveredBy == nil && s.Err == nil:
		return errRevoked
	case s.Revoked != nil || (s.CoveredBy == nil) == (s.Err == nil):
		t.Fatalf("not exactly one answer: %+v", s)
	}
	return s.Err
}

func commonName(s string) []byte {
	return seq(el(asn1.SET, seq(el(asn1.OBJECT_IDENTIFIER, []byte{0x55, 4, 3}), el(asn1.UTF8String, []byte(s)))))
}

func certExtension(arc int, points ...[]byte) []pkix.Extension {
	return []pkix.Extension{{Id: []int{2, 5, 29, arc}, Value: seq(points...)}}
}

func TestCheck(t *testing.T) {
	ca := newCA(newKey(), x509.KeyUsageCertSign|x509.KeyUsageCRLSign)
	type all = [][]byte
	const shard1, shard2 = "http://ca.test/a1.crl", "http://ca.test/a2.crl"
	var (
		idp        = func(fields ...[]byte) all { return all{ext(oidIssuingPoint, seq(fields...))} }
		number     = func(n int64) []byte { return ext(oidNumber, integer(n)) }
		delta      = func(base, n int64) all { return all{ext(oidDeltaIndicator, integer(base)), number(n)} }
		base       = spec{extensions: all{number(5), ext(oidFreshest, seq(seq(pointName(shard2))))}}
		otherName  = el(tagDirectoryName, commonName("Other CA"))
		other      = ext(oidCertificateIssuer, seq(otherName))
		own        = ext(oidCertificateIssuer, seq(el(tagDirectoryName, ca.cert.RawSubject)))
		ownName    = el(tagDirectoryName, ca.cert.RawSubject)
		ownPoint   = el(constructed(0), el(constructed(0), ownName))
		inLDAP     = seq(pointName("ldap:///CN=Test%20CA?deltaRevocationList"))
		compromise = []byte{5, 0x60}
		theRest    = []byte{7, 0x1f, 0x80}
		stale      = all{hours(-2), hours(-1)}
		listed     = all{entry(7)}
		unknown    = ext("\x2a\x03", nil)
		inShard1   = certExtension(31, seq(pointName(shard1)))
	)
	for name, c := range map[string]struct {
		cert  []pkix.Extension
		lists []spec
		want  error
	}{
		"no list":              {nil, nil, ErrNoList},
		"empty list":           {nil, []spec{{}}, nil},
		"listed":               {nil, []spec{{entries: listed}}, errRevoked},
		"others listed":        {nil, []spec{{entries: all{entry(-7), entry(263)}}}, nil},
		"padded serial":        {nil, []spec{{entries: all{seq(el(asn1.INTEGER, []byte{0, 7}), hours(-2))}}}, errRevoked},
		"hold":                 {nil, []spec{{entries: all{entry(7, reason(6))}}}, errRevoked},
		"removeFromCRL":        {nil, []spec{{entries: all{entry(7, reason(8))}}}, nil},
		"left a later list":    {nil, []spec{{}, {dates: stale, entries: listed}}, errRevoked},
		"v1, no nextUpdate":    {nil, []spec{{v1: true, dates: all{hours(-1000)}}}, nil},
		"v1, listed":           {nil, []spec{{v1: true, entries: listed}}, errRevoked},
		"stale":                {nil, []spec{{dates: stale}}, ErrStale},
		"future":               {nil, []spec{{dates: all{hours(1), hours(2)}}}, ErrNotYetValid},
		"name spelt otherwise": {nil, []spec{{issuer: commonName(" test  ca ")}}, nil},
		"another name":         {nil, []spec{{issuer: commonName("TestCA"), entries: listed}}, ErrNoList},

		"unknown extension":       {nil, []spec{{extensions: all{unknown}}}, ErrCriticalExtension},
		"unknown entry extension": {nil, []spec{{entries: all{entry(9, unknown)}}}, ErrCriticalExtension},

		"own shard":           {inShard1, []spec{{extensions: idp(pointName("HTTP://CA.test/a1.crl"))}}, nil},
		"other shard":         {inShard1, []spec{{extensions: idp(pointName(shard2))}}, ErrScope},
		"path in other case":  {inShard1, []spec{{extensions: idp(pointName("http://ca.test/A1.crl"))}}, ErrScope},
		"listed in any shard": {inShard1, []spec{{extensions: idp(pointName(shard2)), entries: listed}}, errRevoked},
		"shard, no points":    {nil, []spec{{extensions: idp(pointName(shard1))}}, ErrScope},
		"only users":          {nil, []spec{{extensions: idp(flag(1))}}, nil},
		"only CAs":            {nil, []spec{{extensions: idp(flag(2))}}, ErrScope},
		"only attributes":     {nil, []spec{{extensions: idp(flag(5)), entries: listed}}, ErrScope},
		"some reasons":        {nil, []spec{{extensions: idp(el(primitive(3), compromise))}}, ErrReasons},
		"reasons add up": {nil, []spec{
			{extensions: idp(el(primitive(3), compromise))}, {extensions: idp(el(primitive(3), theRest))},
		}, nil},
		"point for some reasons": {certExtension(31, seq(pointName(shard1), el(primitive(1), compromise))), []spec{{}}, ErrReasons},

		"list for the issuer's name": {inShard1, []spec{{extensions: idp(ownPoint)}}, nil},
		"list for its other name":    {certExtension(18, el(tagURI, []byte(shard1))), []spec{{extensions: idp(pointName(shard1))}}, nil},
		"cRLIssuer is the issuer":    {certExtension(31, seq(pointName(shard1), el(constructed(2), ownName))), []spec{{}}, nil},

		"deltas in LDAP":               {nil, []spec{{extensions: all{ext(oidFreshest, seq(inLDAP))}}}, nil},
		"certificate's deltas in LDAP": {certExtension(46, inLDAP), []spec{{}}, nil},
		"deltas in LDAP and HTTP":      {certExtension(46, inLDAP, seq(pointName(shard2))), []spec{{}}, ErrDelta},
		"stale base, fresh delta":      {nil, []spec{{extensions: base.extensions, dates: stale}, {extensions: delta(5, 6)}}, nil},
		"stale base, no delta":         {nil, []spec{{extensions: base.extensions, dates: stale}}, ErrStale},
		"base alone":                   {nil, []spec{base}, ErrDelta},
		"certificate has deltas":       {certExtension(46, seq(pointName(shard2))), []spec{{}}, ErrDelta},
		"delta alone":                  {nil, []spec{{extensions: delta(5, 6)}}, ErrDelta},
		"listed in delta":              {nil, []spec{{extensions: delta(5, 6), entries: listed}}, errRevoked},
		"base and delta":               {nil, []spec{base, {extensions: delta(4, 6)}}, nil},
		"delta of a later base":        {nil, []spec{base, {extensions: delta(6, 7)}}, ErrDelta},
		"delta before the base":        {nil, []spec{base, {extensions: delta(3, 4)}}, ErrDelta},
		"stale delta":                  {nil, []spec{base, {extensions: delta(5, 6), dates: stale}}, ErrDelta},
		"delta of another scope":       {nil, []spec{base, {extensions: append(delta(5, 6), idp(flag(1))...)}}, ErrDelta},

		"indirect, own entry":     {nil, []spec{{extensions: idp(flag(4)), entries: all{entry(7), entry(8, other)}}}, errRevoked},
		"indirect, other's entry": {nil, []spec{{extensions: idp(flag(4)), entries: all{entry(7, other)}}}, ErrIndirect},
		"indirect, carried over":  {nil, []spec{{extensions: idp(flag(4)), entries: all{entry(6, other), entry(7)}}}, ErrIndirect},
		"indirect, own again":     {nil, []spec{{extensions: idp(flag(4)), entries: all{entry(6, other), entry(7, own)}}}, errRevoked},
		"indirect, not marked":    {nil, []spec{{entries: all{entry(7, other)}}}, ErrIndirect},
		"cRLIssuer":               {certExtension(31, seq(el(constructed(2), otherName))), []spec{{}}, ErrIndirect},
	} {
		var lists []*List
		for _, s := range c.lists {
			lists = append(lists, ca.list(t, s))
		}
		chain := []*x509.Certificate{ca.issue(template("leaf", 7, false), c.cert...).cert, ca.cert}
		s := Check(chain, lists, testTime())
		if err := outcome(t, s); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		} else if err == nil && !slices.Equal(s.CoveredBy[0], lists) {
			t.Errorf("%s: covered by %d of %d lists", name, len(s.CoveredBy[0]), len(lists))
		}
	}
}

func TestChain(t *testing.T) {
	root := newCA(newKey(), 0)
	sub := root.issue(template("Sub CA", 2, true))
	chain := []*x509.Certificate{sub.issue(template("leaf", 7, false)).cert, sub.cert, root.cert}
	// Each names the serial number of a certificate that the other issued.
	ofRoot, ofSub := root.list(t, spec{entries: [][]byte{entry(7)}}), sub.list(t, spec{entries: [][]byte{entry(2)}})
	s := Check(chain, []*List{ofRoot, ofSub}, testTime())
	if !slices.EqualFunc(s.CoveredBy, [][]*List{{ofSub}, {ofRoot}}, slices.Equal) {
		t.Errorf("good chain: %+v", s)
	}
	if s := Check(chain, []*List{ofSub}, testTime()); !errors.Is(s.Err, ErrNoList) {
		t.Errorf("no list for the intermediate: %+v", s)
	}
	revoking := root.list(t, spec{entries: [][]byte{entry(2)}})
	if s := Check(chain, []*List{revoking}, time.Time{}); s.Revoked == nil || *s.Revoked != (Revocation{1, revoking}) {
		t.Errorf("revoked intermediate: %+v", s)
	}
	forged := newCA(newKey(), 0).list(t, spec{entries: [][]byte{entry(2)}})
	if s := Check(chain, []*List{ofSub, forged}, testTime()); !errors.Is(s.Err, ErrSignature) {
		t.Errorf("the root's name with another key: %+v", s)
	}
	late := sub.list(t, spec{dates: [][]byte{hours(9000)}})
	if s := Check(chain, []*List{ofRoot, late}, late.ThisUpdate); !errors.Is(s.Err, ErrScope) {
		t.Errorf("list issued after the leaf expired: %+v", s)
	}
	for n := range 2 {
		if s := Check(chain[:n], []*List{ofSub}, testTime()); !errors.Is(s.Err, ErrNoList) {
			t.Errorf("chain of %d: %+v", n, s)
		}
	}
}

func TestVerifyIssuer(t *testing.T) {
	ca := newCA(newKey(), 0)
	l := ca.list(t, spec{})
	must(l.Verify(ca.cert))
	// The signature is remembered by now, and the rest must not be.
	if _, err := l.Verify(newCA(ca.key, x509.KeyUsageCertSign).cert); !errors.Is(err, ErrKeyUsage) {
		t.Errorf("no cRLSign: %v", err)
	}
	if _, err := l.Verify(ca.issue(template("Sub CA", 2, true)).cert); !errors.Is(err, ErrIssuer) {
		t.Errorf("another name: %v", err)
	}
	if !l.NamesIssuerOf(&x509.Certificate{RawIssuer: commonName("TEST CA")}) || l.Issuer() != "CN=Test CA" {
		t.Errorf("issuer %q has key %x", l.Issuer(), l.issuer)
	}
}

func TestOrderAndTime(t *testing.T) {
	ca := newCA(newKey(), 0)
	numbered := func(n int64, at int, more ...[]byte) *List {
		return ca.list(t, spec{dates: [][]byte{hours(at), hours(at + 1)}, extensions: append(more, ext(oidNumber, integer(n)))})
	}
	l := numbered(2, 0)
	for _, newer := range []*List{numbered(3, 1), numbered(3, 0), numbered(2, 1), ca.list(t, spec{dates: [][]byte{hours(1)}})} {
		a, b := l.Edition(), newer.Edition()
		if !a.OlderThan(b) || b.OlderThan(a) || b.OlderThan(b) || l.Series() != newer.Series() {
			t.Errorf("%v is out of order", b)
		}
	}
	for _, restored := range []*List{numbered(1, 1), numbered(3, -1)} {
		if a, b := l.Edition(), restored.Edition(); a.OlderThan(b) || b.OlderThan(a) {
			t.Errorf("%v is taken for a replay, or makes one", b)
		}
	}
	for _, e := range [][]byte{ext(oidDeltaIndicator, integer(1)), ext(oidIssuingPoint, seq(pointName("http://ca.test/1")))} {
		if numbered(3, 0, e).Series() == l.Series() {
			t.Error("a delta or a shard replaces the complete list")
		}
	}
	for offset, want := range map[time.Duration]error{
		-clockSkew - 1: ErrNotYetValid, -clockSkew: nil, time.Hour: nil, time.Hour + 1: ErrStale,
	} {
		if err := l.CheckTime(testTime().Add(offset)); !errors.Is(err, want) {
			t.Errorf("at %v: %v", offset, err)
		}
	}
}

func TestURLs(t *testing.T) {
	ca := newCA(newKey(), 0)
	leaf := ca.issue(template("leaf", 7, false), slices.Concat(
		certExtension(31, seq(pointName("ldap://ca.test/1")), seq(pointName("HTTP://CA.test/A")), seq(pointName("http://ca.test/A"))),
		certExtension(46, seq(pointName("https://ca.test/delta"))))...)
	if got := URLs(leaf.cert); !slices.Equal(got, []string{"http://ca.test/A", "https://ca.test/delta"}) {
		t.Errorf("of the certificate: %q", got)
	}
	l := ca.list(t, spec{extensions: [][]byte{ext(oidFreshest, seq(seq(pointName("http://ca.test/d"))))}})
	if !slices.Equal(l.DeltaURLs, []string{"http://ca.test/d"}) {
		t.Errorf("of the list: %q", l.DeltaURLs)
	}
}
