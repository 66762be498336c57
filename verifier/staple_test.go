package verifier_test

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"slices"
	"strings"
	"testing"
	"time"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestHooksInRealHandshakes(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		v := newVerifier(t, log, verifier.Config{})
		plain := log.Issue(host)
		peer := newSlot(plain)
		server := peer.serverConfig(log, version)
		base := &tls.Config{RootCAs: log.Roots(), ServerName: host}
		bare, hooked := base.Clone(), base.Clone()
		bare.VerifyPeerCertificate = v.VerifyPeerCertificate
		hooked.VerifyConnection = v.VerifyConnection
		want := func(reasons ...error) {
			t.Helper()
			for _, client := range []*tls.Config{hooked, v.TLSConfig(base), bare} {
				if client == bare && carrier == x509ext.TLS {
					reasons = []error{verifier.ErrNoStaple}
				}
				_, err := connect(client, server)
				wantErr(t, err, reasons...)
			}
		}
		want(verifier.ErrNoStaple)
		peer.set(log.Staple(plain, carrier))
		want()
		log.Revoke(plain)
		log.Advance(aged)
		want(verifier.ErrTooOld)
	})
}

func TestEveryByteOfAStapleMatters(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	for _, name := range []string{"a.example", "b.example", "c.test"} {
		log.Submit(log.Issue(name))
	}
	cert := log.Issue(host)
	staple := stapleOf(log, cert)
	lax, strict := newVerifier(t, log, verifier.Config{}), newVerifier(t, log, verifier.Config{RequirePresence: true})
	wantErr(t, lax.VerifyConnection(stateOf(cert, staple))) // now cached
	wantErr(t, strict.VerifyConnection(stateOf(cert, staple)))
	for i := range staple {
		v := lax
		if i == x509ext.CoreSize {
			// Without the section, or with one of another type, a good compact staple is left.
			v = strict
		}
		for _, bit := range []byte{0x01, 0x20, 0x80} {
			changed := bytes.Clone(staple)
			changed[i] ^= bit
			if v.VerifyConnection(stateOf(cert, changed)) == nil {
				t.Errorf("accepted with bit %#x of byte %d of %d changed", bit, i, len(staple))
			}
		}
		if v.VerifyConnection(stateOf(cert, staple[:i])) == nil {
			t.Errorf("accepted when cut to %d bytes", i)
		}
	}
}

// offSubgroup returns a point of the curve that is not in G1.
func offSubgroup() proof.Currency {
	for x := uint64(1); ; x++ {
		var p bls.G1Affine
		var y2 fp.Element
		four := fp.NewElement(4)
		p.X.SetUint64(x)
		y2.Square(&p.X).Mul(&y2, &p.X).Add(&y2, &four)
		if p.Y.Sqrt(&y2) != nil && p.IsOnCurve() && !p.IsInSubGroup() {
			return p.Bytes()
		}
	}
}

func TestRefusals(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	stranger := logtest.New(t, logtest.Config{Sibling: log})
	cert, other := log.Issue(host), log.Issue(host)
	old := stapleOf(log, cert)
	others := stapleOf(log, other)
	good := stapleOf(log, cert)
	witness := func(w proof.Currency) []byte { return edit(good, func(s *x509ext.Staple) { s.Currency = w }) }
	v := newVerifier(t, log, verifier.Config{})
	wantErr(t, v.VerifyConnection(stateOf(other, others))) // a cached staple must not stand for cert

	for name, c := range map[string]struct {
		staples [][]byte
		want    error
	}{
		"none":                           {nil, verifier.ErrNoStaple},
		"garbage":                        {[][]byte{[]byte("\x01junk")}, verifier.ErrMalformed},
		"later version":                  {[][]byte{append([]byte{2}, good[1:]...)}, verifier.ErrMalformed},
		"huge":                           {[][]byte{append(bytes.Clone(good), make([]byte, x509ext.MaxSize)...)}, verifier.ErrMalformed},
		"too many":                       {slices.Repeat([][]byte{good}, x509ext.MaxStaples+1), verifier.ErrMalformed},
		"unknown log":                    {[][]byte{stapleOf(stranger, cert)}, verifier.ErrUnknownLog},
		"redated head":                   {[][]byte{edit(good, func(s *x509ext.Staple) { s.Head.Time = s.Head.Time.Add(time.Second) })}, verifier.ErrBadSignature},
		"another certificate's":          {[][]byte{others}, verifier.ErrWrongProof},
		"another certificate's, compact": {[][]byte{edit(others, compact)}, verifier.ErrWrongProof},
		"old witness, newer head":        {[][]byte{witness(must(x509ext.Parse(old)).Currency)}, verifier.ErrWrongProof},
		"identity":                       {[][]byte{witness(new(bls.G1Affine).Bytes())}, verifier.ErrMalformed},
		"off the subgroup":               {[][]byte{witness(offSubgroup())}, verifier.ErrMalformed},
		"bad, beside an unknown log's":   {[][]byte{stapleOf(stranger, cert), others}, verifier.ErrWrongProof},
	} {
		t.Run(name, func(t *testing.T) {
			err := v.VerifyConnection(stateOf(cert, c.staples...))
			wantErr(t, err, c.want)
			if !strings.HasSuffix(err.Error(), ")") {
				t.Errorf("no advice in %q", err)
			}
			if n := len(c.staples); n > 0 && n <= x509ext.MaxStaples {
				chain := append(slices.Clone(cert.Certificate), must(x509ext.NewCertificate(c.staples)))
				wantErr(t, v.VerifyPeerCertificate(chain, stateOf(cert).VerifiedChains), c.want)
			}
		})
	}
}

func TestNoVerifiedChain(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{})
	cert := log.Staple(log.Issue(host), x509ext.X509)
	server := newSlot(cert).serverConfig(log, tls.VersionTLS13)
	pinned := x509.NewCertPool()
	pinned.AddCert(cert.Leaf)
	for _, client := range []*tls.Config{
		{InsecureSkipVerify: true, VerifyPeerCertificate: v.VerifyPeerCertificate},
		v.TLSConfig(&tls.Config{InsecureSkipVerify: true}),
		v.TLSConfig(&tls.Config{RootCAs: pinned, ServerName: host}), // a chain of one has no issuer
	} {
		_, err := connect(client, server)
		wantErr(t, err, verifier.ErrNoChain)
	}
	wantErr(t, v.VerifyPeerCertificate(nil, nil), verifier.ErrNoChain)
	wantErr(t, v.VerifyPeerCertificate(nil, [][]*x509.Certificate{{}}), verifier.ErrNoChain)
	wantErr(t, v.VerifyConnection(tls.ConnectionState{}), verifier.ErrNoChain)

	// The cached proof is for this issuer only.
	cs := stateOf(cert)
	wantErr(t, v.VerifyConnection(cs))
	cs.VerifiedChains = [][]*x509.Certificate{{cert.Leaf, log.Root()}}
	wantErr(t, v.VerifyConnection(cs), verifier.ErrWrongProof)
}

func TestAgeAndClockTolerance(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Issue(host)
	staple := stapleOf(log, cert)
	signed := must(x509ext.Parse(staple)).Head.Time
	for _, c := range []struct {
		cfg              verifier.Config
		earliest, latest time.Duration
	}{
		{verifier.Config{}, -proof.ClockTolerance, validFor},
		{verifier.Config{MaxAge: time.Hour, ClockTolerance: time.Second}, -time.Second, time.Hour},
		{verifier.Config{MaxAge: 100 * time.Hour, ClockTolerance: -1}, 0, validFor},
	} {
		var now time.Time
		c.cfg.Now = func() time.Time { return now }
		v := newVerifier(t, log, c.cfg)
		at := func(d time.Duration, want ...error) {
			t.Helper()
			now = signed.Add(d)
			err := v.VerifyConnection(stateOf(cert, staple))
			wantErr(t, err, want...)
			for _, when := range []time.Time{now, signed} {
				if text := when.Format("2006-01-02T15:04:05.000Z"); err != nil && !strings.Contains(err.Error(), text) {
					t.Errorf("%q does not give the time %s", err, text)
				}
			}
		}
		at(c.earliest)
		at(c.latest)
		at(c.earliest-time.Millisecond, verifier.ErrFromFuture)
		at(c.latest+time.Millisecond, verifier.ErrTooOld)
	}
}

func TestVerdict(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{MaxAge: time.Hour})
	plain := log.Issue(host)
	cs := stateOf(log.Staple(plain, x509ext.X509), edit(stapleOf(log, plain), compact))
	verdict, err := v.Check(cs)
	wantErr(t, err)
	if verdict.ID != must(proof.NewCertID(plain.Leaf, cs.PeerCertificates[1])) || len(verdict.Staples) != 2 {
		t.Fatalf("got %+v", verdict)
	}
	full, short := verdict.Staples[0], verdict.Staples[1]
	if full.Carrier != x509ext.X509 || full.Size != x509ext.CoreSize+3+full.PresenceSize || full.Log != log.Identity() ||
		short.Carrier != x509ext.TLS || short.Size != x509ext.CoreSize || short.PresenceSize != 0 ||
		!verdict.ValidUntil.Equal(short.Head.Time().Add(time.Hour)) {
		t.Errorf("got %+v", verdict)
	}

	log.Advance(2 * time.Hour)
	verdict, err = v.Check(cs)
	wantErr(t, err, verifier.ErrTooOld)
	wantErr(t, verdict.Staples[0].Err, verifier.ErrTooOld)
	if !verdict.ValidUntil.IsZero() || verdict.Staples[0].Head == nil {
		t.Errorf("after a refusal, got %+v", verdict)
	}
}

func TestSelfSignedCertificateIsItsOwnIssuer(t *testing.T) {
	key := testca.NewKey()
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: host}, DNSNames: []string{host}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		BasicConstraintsValid: true, IsCA: true,
	}
	leaf := must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))))
	log := logtest.New(t, logtest.Config{Roots: []*x509.Certificate{leaf}})
	base := clientConfig(log)
	base.RootCAs.AddCert(leaf)
	client := newVerifier(t, log, verifier.Config{}).TLSConfig(base)
	cert := log.Staple(tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key}, x509ext.X509)
	server := newSlot(cert).serverConfig(log, tls.VersionTLS13)
	wantHandshake(t, client, server, full)
	wantHandshake(t, client, server, resumed)
}
