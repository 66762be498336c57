package stapler_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// wantSameButStapled compares the chain that a peer got from a config with the one from its stapled copy.
func wantSameButStapled(t *testing.T, plain, stapled []*x509.Certificate) {
	t.Helper()
	if len(plain) > 0 {
		last := len(stapled) - 1
		if last < 0 || !x509ext.IsCarrier(stapled[last].Raw) {
			t.Fatal("the chain does not end in a carrier")
		}
		stapled = stapled[:last]
	}
	if !slices.EqualFunc(plain, stapled, (*x509.Certificate).Equal) {
		t.Fatal("the copy presented another chain than its base")
	}
}

// crypto/tls is the reference: each base is also served as it is.
func TestTLSConfigServesWhatItsBaseWould(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	check(t, err)
	a, b, dynamic := r.Issue("a.test"), r.Issue("b.test"), r.Issue("dynamic.test")
	aRSA := r.IssueFrom(template("a.test", r.Now().Add(-time.Minute), time.Hour), key)

	get := func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		switch hello.ServerName {
		case "a.test":
			return nil, nil
		case "b.test":
			return nil, errors.New("refused")
		}
		return &dynamic, nil
	}
	inner := &tls.Config{Certificates: []tls.Certificate{b, dynamic}, NextProtos: []string{"inner"}}
	choose := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		switch hello.ServerName {
		case "a.test":
			return nil, nil
		case "b.test":
			return nil, errors.New("refused")
		case "x.wild.test":
			return &tls.Config{GetCertificate: get}, nil
		}
		return inner, nil
	}

	bases := map[string]*tls.Config{
		"one listed":          {Certificates: []tls.Certificate{a}, NextProtos: []string{"outer"}},
		"several listed":      {Certificates: []tls.Certificate{a, b, aRSA}},
		"callback":            {GetCertificate: get},
		"callback and listed": {GetCertificate: get, Certificates: []tls.Certificate{b, a}},
		"by name":             {Certificates: []tls.Certificate{a, b}, NameToCertificate: map[string]*tls.Certificate{"a.test": &b, "*.wild.test": &dynamic}},
		"config for client":   {Certificates: []tls.Certificate{a}, GetConfigForClient: choose, NextProtos: []string{"outer"}},
		"only inner configs":  {GetConfigForClient: choose},
	}
	onlyRSA := []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256}
	for kind, base := range bases {
		stapled := s.TLSConfig(base)
		for _, name := range []string{"", "a.test", "b.test", "X.wild.test", "x.wild.test", "other"} {
			for _, suites := range [][]uint16{nil, onlyRSA} {
				t.Run(fmt.Sprintf("%s/%s/%v", kind, name, suites), func(t *testing.T) {
					client := &tls.Config{ServerName: name, InsecureSkipVerify: true, NextProtos: []string{"outer", "inner"}}
					if suites != nil {
						client.CipherSuites = suites
						client.MaxVersion = tls.VersionTLS12
					}
					want, wantErr := tlstest.Handshake(t, client, base)
					got, gotErr := tlstest.Handshake(t, client, stapled)
					if fmt.Sprint(gotErr) != fmt.Sprint(wantErr) || got.NegotiatedProtocol != want.NegotiatedProtocol {
						t.Fatalf("got %q, %v; want %q, %v", got.NegotiatedProtocol, gotErr, want.NegotiatedProtocol, wantErr)
					}
					wantSameButStapled(t, want.PeerCertificates, got.PeerCertificates)
				})
			}
		}
	}
}

func TestTLSConfigSendsTheClientCertificateThatItsBaseWould(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	ours, foreign := r.Issue("client.test"), logtest.New(t, logtest.Config{}).Issue("foreign.test")
	foreign.SupportedSignatureAlgorithms = []tls.SignatureScheme{tls.PSSWithSHA256} // which its key cannot make
	get := func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &ours, nil }

	for kind, base := range map[string]*tls.Config{
		"none":                {},
		"listed":              {Certificates: []tls.Certificate{foreign, ours}},
		"none that will do":   {Certificates: []tls.Certificate{foreign}},
		"callback and listed": {Certificates: []tls.Certificate{foreign}, GetClientCertificate: get},
	} {
		t.Run(kind, func(t *testing.T) {
			base.InsecureSkipVerify = true
			sentBy := func(client *tls.Config) (sent []*x509.Certificate) {
				server := &tls.Config{Certificates: []tls.Certificate{ours}, ClientAuth: tls.RequestClientCert}
				server.VerifyConnection = func(cs tls.ConnectionState) error {
					sent = cs.PeerCertificates
					return nil
				}
				_, err := tlstest.Handshake(t, client, server)
				check(t, err)
				return sent
			}
			wantSameButStapled(t, sentBy(base), sentBy(s.TLSConfig(base)))
		})
	}
}

func TestTLSConfigKeepsHTTP2AndResumption(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	certs := []tls.Certificate{r.Issue("a.test")}
	inner := &tls.Config{Certificates: certs, NextProtos: []string{"h2"}}

	for kind, base := range map[string]*tls.Config{
		"listed": {Certificates: certs},
		"inner":  {GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return inner, nil }},
	} {
		t.Run(kind, func(t *testing.T) {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			check(t, err)
			server := &http.Server{TLSConfig: s.TLSConfig(base), Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})}
			go server.ServeTLS(listener, "", "") //nolint:errcheck // it ends with Close
			defer server.Close()

			client := r.client("a.test")
			client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			client = r.verifier(verifier.Config{}).TLSConfig(client)
			for _, resumed := range []bool{false, true} {
				state, err := tlstest.Get(listener.Addr().String(), client)
				check(t, err)
				if state.NegotiatedProtocol != "h2" || state.DidResume != resumed {
					t.Fatalf("the protocol is %q, and resumed is %v; want h2 and %v", state.NegotiatedProtocol, state.DidResume, resumed)
				}
			}
		})
	}
}

func TestTLSConfigOfNothingIsStillRefusedByListen(t *testing.T) {
	s := newRig(t, logtest.Config{}).stapler(stapler.Config{})
	for _, base := range []*tls.Config{nil, {}} {
		if listener, err := tls.Listen("tcp", "127.0.0.1:0", s.TLSConfig(base)); err == nil {
			listener.Close()
			t.Error("a server with no certificate could listen")
		}
	}
}

func TestStaplingTwiceTracksOneCertificate(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	twice := s.TLSConfig(s.TLSConfig(&tls.Config{Certificates: []tls.Certificate{r.Issue("a.test")}}))
	client := r.verifier(verifier.Config{}).TLSConfig(r.client("a.test"))
	for range 3 {
		r.Advance(time.Minute)
		refresh(t, s)
		_, err := tlstest.Handshake(t, client, twice)
		check(t, err)
	}
	wantStates(t, s, stapler.Stapled)
}

func TestWrappingNilLeavesListedCertificatesInUse(t *testing.T) {
	r := newRig(t, logtest.Config{})
	s := r.stapler(stapler.Config{})
	certs := []tls.Certificate{r.Issue("a.test")}
	client := r.client("a.test")
	client.Certificates = certs
	client.GetClientCertificate = s.WrapClient(nil)

	_, err := tlstest.Handshake(t, client, &tls.Config{Certificates: certs, GetCertificate: s.Wrap(nil), ClientAuth: tls.RequireAnyClientCert})
	check(t, err)
	if n := r.said("use Stapler.TLSConfig"); n != 2 {
		t.Errorf("the operator was told %d times that nothing is stapled, want 2", n)
	}
}
