package stapler_test

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func eachCarrierAndVersion(t *testing.T, f func(*testing.T, x509ext.Carrier, uint16)) {
	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			t.Run(fmt.Sprint(carrier, " ", tls.VersionName(version)), func(t *testing.T) { f(t, carrier, version) })
		}
	}
}

func TestFirstHandshakeIsStapled(t *testing.T) {
	r := newRig(t, logtest.Config{})
	eachCarrierAndVersion(t, func(t *testing.T, carrier x509ext.Carrier, version uint16) {
		client := r.verifier(verifier.Config{RequirePresence: true}).TLSConfig(r.client("a.example"))
		client.MaxVersion = version
		state, err := tlstest.Handshake(t, client, server(r.stapler(stapler.Config{Carrier: carrier}), r.Issue("a.example")))
		check(t, err)
		if inSCT := len(state.SignedCertificateTimestamps) == 1; inSCT != (carrier == x509ext.TLS) || inSCT != (len(state.PeerCertificates) == 2) {
			t.Errorf("got %d certificates and %d SCTs", len(state.PeerCertificates), len(state.SignedCertificateTimestamps))
		}
	})
}

func TestFirstHandshakeHasEveryLogsStaple(t *testing.T) {
	a := newRig(t, logtest.Config{})
	b := newRig(t, logtest.Config{Sibling: a.Log})
	cert := a.Issue("a.example")
	s := a.stapler(stapler.Config{Logs: []*proof.Log{b.Identity()}, Compact: true})
	check(t, s.Add(&cert))
	refresh(t, s)
	client := a.verifier(verifier.Config{Logs: []*proof.Log{b.Identity()}, MinLogs: 2}).TLSConfig(a.client("a.example"))
	_, err := tlstest.Handshake(t, client, server(s, cert))
	check(t, err)
	if size := len(staplesOf(t, s, cert)[1]); size != x509ext.CoreSize {
		t.Errorf("a compact staple has %d bytes", size)
	}

	// A log that stalls costs the other's staple a moment, not the whole wait.
	b.stall()
	if n := len(staplesOf(t, s, a.Issue("b.example"))); n != 1 || a.said("no staple within") > 0 {
		t.Errorf("got %d staples, and the wait ran out %d times", n, a.said("no staple within"))
	}
}

func TestFirstHandshakeWaitsForADistantLog(t *testing.T) {
	near := newRig(t, logtest.Config{})
	distant := newRig(t, logtest.Config{Sibling: near.Log})
	distant.spoil(func(w http.ResponseWriter, req *http.Request, log http.Handler) {
		if req.URL.Path == api.PathAddChain {
			time.Sleep(350 * time.Millisecond) // the latency under test; the stapler's timers take real time
		}
		log.ServeHTTP(w, req)
	})
	s := near.stapler(stapler.Config{Logs: []*proof.Log{distant.Identity()}})
	client := near.verifier(verifier.Config{Logs: []*proof.Log{distant.Identity()}, MinLogs: 2}).TLSConfig(near.client("a.example"))

	// Each try has a new certificate, since a loaded machine can delay one beyond any wait.
	tlstest.Eventually(t, "a first handshake with both staples", func() bool {
		_, err := tlstest.Handshake(t, client, server(s, near.Issue("a.example")))
		return err == nil
	})
}

func TestRevocationAtOneLogEndsEveryStaple(t *testing.T) {
	a := newRig(t, logtest.Config{})
	b := newRig(t, logtest.Config{Sibling: a.Log})
	cert := a.Issue("a.example")
	s := a.stapler(stapler.Config{Logs: []*proof.Log{b.Identity()}})
	a.visit(s, cert, nil)
	b.Revoke(cert)
	refresh(t, s)
	refresh(t, s)
	a.visit(s, cert, verifier.ErrNoStaple)
	wantStates(t, s, stapler.Revoked)
	tlstest.Eventually(t, "the advice", func() bool { return a.said("you must replace it") > 0 })
	if a.said("has been revoked, and") != 1 || a.said("you must replace it") != 1 {
		t.Errorf("the operator was told:\n%s", &a.output)
	}
}

func TestCallersCertificateSurvivesUnchanged(t *testing.T) {
	r := newRig(t, logtest.Config{})
	eachCarrierAndVersion(t, func(t *testing.T, carrier x509ext.Carrier, version uint16) {
		cert := r.Issue("a.example")
		// Spare capacity shows an append that writes into the caller's arrays.
		cert.Certificate = slices.Grow(cert.Certificate, 4)
		cert.SignedCertificateTimestamps = slices.Grow([][]byte{[]byte("\x00real SCT")}, 4)
		s := r.stapler(stapler.Config{Carrier: carrier})
		config := &tls.Config{GetCertificate: s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil })}
		client := r.verifier(verifier.Config{}).TLSConfig(r.client("a.example"))
		client.MaxVersion = version

		for _, ocsp := range []string{"monday", "tuesday"} {
			cert.OCSPStaple = []byte(ocsp)
			before := cert
			state, err := tlstest.Handshake(t, client, config)
			check(t, err)
			if string(state.OCSPResponse) != ocsp || string(state.SignedCertificateTimestamps[0]) != "\x00real SCT" {
				t.Errorf("the client saw OCSP %q and SCTs %q", state.OCSPResponse, state.SignedCertificateTimestamps)
			}
			if !reflect.DeepEqual(cert, before) || cert.Certificate[:3][2] != nil || cert.SignedCertificateTimestamps[:2][1] != nil {
				t.Error("the caller's certificate was changed")
			}
		}
	})
}

// sliceSigner cannot be compared with ==.
type sliceSigner struct {
	crypto.Signer
	label []byte
}

func TestNewHandleOnTheKeyIsUsed(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	cert := r.Issue("a.example")
	key := cert.PrivateKey.(crypto.Signer)
	for _, handle := range []crypto.PrivateKey{key, sliceSigner{key, []byte("a")}, sliceSigner{key, []byte("b")}, key} {
		cert.PrivateKey = handle
		got, err := s.Wrap(serve(cert))(asking())
		check(t, err)
		if len(got.Certificate) != 3 || !reflect.DeepEqual(got.PrivateKey, handle) {
			t.Errorf("got %d certificates with key %T", len(got.Certificate), got.PrivateKey)
		}
	}
}

func TestOldCarriersAreReplaced(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Staple(r.Staple(r.Issue("a.example"), x509ext.X509), x509ext.TLS)
	r.Advance(5 * time.Hour)
	s := r.stapler(stapler.Config{})
	r.visit(s, cert, nil)
	if got, _ := s.Wrap(serve(cert))(asking()); len(got.Certificate) != 3 || len(got.SignedCertificateTimestamps) != 0 {
		t.Errorf("got %d certificates and %d SCTs", len(got.Certificate), len(got.SignedCertificateTimestamps))
	}
}

func TestWhatIsLeftAlone(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{Include: func(leaf *x509.Certificate) bool { return leaf.DNSNames[0] != "secret.example" }})
	challenge := asking()
	challenge.SupportedProtos = []string{"acme-tls/1"}
	for name, c := range map[string]struct {
		cert  *tls.Certificate
		hello *tls.ClientHelloInfo
		err   error
	}{
		"a challenge":    {new(r.Issue("a.example")), challenge, nil},
		"excluded":       {new(r.Issue("secret.example")), asking(), nil},
		"a foreign root": {new(logtest.New(t, logtest.Config{}).Issue("private.example")), asking(), nil},
		"rubbish":        {&tls.Certificate{Certificate: [][]byte{{1, 2, 3}}}, asking(), nil},
		"empty":          {&tls.Certificate{}, asking(), nil},
		"none":           {nil, asking(), nil},
		"an error":       {nil, asking(), errors.New("no such site")},
	} {
		got, err := s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.cert, c.err })(c.hello)
		if got != c.cert || !errors.Is(err, c.err) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
	if err := s.Refresh(t.Context()); err == nil || !strings.Contains(err.Error(), "private.example") {
		t.Errorf("Refresh gave %v", err)
	}
	wantStates(t, s, stapler.Unstapled, stapler.Unstapled, stapler.Excluded)
	if n := r.count(api.PathAddChain); n != 0 {
		t.Errorf("%d chains were sent to the log", n)
	}
}

func TestClientThatDoesNotAskNeitherWaitsNorGetsACarrier(t *testing.T) {
	r := newRig(t, logtest.Config{})
	resume := r.stall()
	s := r.stapler(stapler.Config{Wait: time.Hour})
	cert := r.Issue("a.example")
	for range 2 {
		if got, err := s.Wrap(serve(cert))(&tls.ClientHelloInfo{}); err != nil || !reflect.DeepEqual(*got, cert) {
			t.Fatalf("got %v, %v", got, err)
		}
		resume()
		refresh(t, s)
		wantStates(t, s, stapler.Stapled)
	}
}

func TestSCTIsServedOnRequest(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	storage := newStorage(t)
	r.Submit(cert)
	id := r.Identity().ID()
	for range 2 { // the second time from storage
		s := r.stapler(stapler.Config{SCT: true, Storage: storage})
		state, err := tlstest.Handshake(t, r.verifier(verifier.Config{}).TLSConfig(r.client("a.example")), server(s, cert))
		check(t, err)
		if scts := state.SignedCertificateTimestamps; len(scts) != 1 || !bytes.HasPrefix(scts[0], append([]byte{0}, id[:]...)) {
			t.Fatalf("the client saw SCTs %x", scts)
		}
		s.Close()
		r.spoil(down)
	}
}

func TestClientCertificateIsStapled(t *testing.T) {
	r := newRig(t, logtest.Config{})
	eachCarrierAndVersion(t, func(t *testing.T, carrier x509ext.Carrier, version uint16) {
		s := r.stapler(stapler.Config{Carrier: carrier})
		cert := r.Issue("spiffe://example.org/billing")
		client := r.client("a.example")
		client.MaxVersion = version
		client.GetClientCertificate = s.WrapClient(func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &cert, nil })
		config := r.verifier(verifier.Config{}).ServerTLSConfig(&tls.Config{
			Certificates: []tls.Certificate{r.Issue("a.example")}, ClientCAs: r.Roots(), ClientAuth: tls.RequireAndVerifyClientCert,
		})
		var want error
		if carrier == x509ext.TLS && version == tls.VersionTLS12 {
			want = verifier.ErrNoStaple
		}
		if _, err := tlstest.Handshake(t, client, config); !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
		r.Revoke(cert)
		refresh(t, s)
		if _, err := tlstest.Handshake(t, client, config); !errors.Is(err, verifier.ErrNoStaple) {
			t.Fatalf("after revocation: %v", err)
		}
	})
}

// warm returns a wrapped function that allocates nothing itself, and alternates between two copies.
func warm(tb testing.TB, r *rig, carrier x509ext.Carrier, cert tls.Certificate) func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	cert.OCSPStaple = bytes.Repeat([]byte{1}, 500)
	copies := [2]tls.Certificate{cert, cert}
	s := r.stapler(stapler.Config{Carrier: carrier})
	get := s.Wrap(func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		return &copies[len(hello.ServerName)%2], nil
	})
	check(tb, s.Add(&cert))
	_ = s.Refresh(tb.Context()) // some callers want it to fail
	_, err := get(asking())
	check(tb, err)
	s.Close() // so that nothing else allocates
	return get
}

func TestHandshakeDoesNotAllocate(t *testing.T) {
	r := newRig(t, logtest.Config{})
	_, edKey, err := ed25519.GenerateKey(nil)
	check(t, err)
	even, odd := asking(), asking()
	odd.ServerName = "a"
	for _, c := range []struct {
		carrier x509ext.Carrier
		cert    tls.Certificate
		fault   fault
		parts   int
	}{
		{x509ext.X509, r.Issue("a.example"), nil, 3},
		{x509ext.TLS, r.Issue("b.example"), nil, 3},
		{x509ext.X509, r.IssueFrom(template("c.example", r.Now(), time.Hour), edKey), nil, 3},
		{x509ext.X509, r.Issue("d.example"), down, 2},
	} {
		r.spoil(c.fault)
		get := warm(t, r, c.carrier, c.cert)
		if n := testing.AllocsPerRun(1000, func() {
			_, _ = get(even)
			if got, _ := get(odd); len(got.Certificate)+len(got.SignedCertificateTimestamps) != c.parts {
				t.Fatal("the wrong certificate was served")
			}
		}); n != 0 {
			t.Errorf("%v: %v allocations", c.cert.Leaf.DNSNames, n)
		}
	}
}

func BenchmarkWrap(b *testing.B) {
	r := newRig(b, logtest.Config{})
	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		get := warm(b, r, carrier, r.Issue("a.example"))
		b.Run(carrier.String(), func(b *testing.B) {
			b.ReportAllocs()
			b.RunParallel(func(pb *testing.PB) {
				for hello := asking(); pb.Next(); {
					_, _ = get(hello)
				}
			})
		})
	}
}

func TestBadConfigs(t *testing.T) {
	log := logtest.New(t, logtest.Config{}).Identity()
	logs := []*proof.Log{log}
	for want, cfg := range map[string]stapler.Config{
		"no log":          {},
		"is nil":          {Logs: []*proof.Log{nil}},
		"listed twice":    {Logs: []*proof.Log{log, log}},
		"at most 8":       {Logs: slices.Repeat(logs, 9)},
		"unknown carrier": {Logs: logs, Carrier: 7},
		"negative":        {Logs: logs, RefreshInterval: -1},
		"more than half":  {Logs: logs, RefreshInterval: 3 * time.Hour},
	} {
		if _, err := stapler.New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
