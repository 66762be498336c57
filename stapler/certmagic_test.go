package stapler_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/test/acmetest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// newMagic returns a certmagic.Config with a cache of its own and no default issuer.
func newMagic(t *testing.T, storage certmagic.Storage, issuers ...certmagic.Issuer) (magic *certmagic.Config) {
	cache := certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return magic, nil }, Logger: zap.NewNop(),
	})
	t.Cleanup(cache.Stop)
	magic = certmagic.New(cache, certmagic.Config{
		Storage: storage, Issuers: append([]certmagic.Issuer{}, issuers...), Logger: zap.NewNop(),
		OCSP: certmagic.OCSPConfig{DisableStapling: true},
	})
	return magic
}

func current(t *testing.T, config *tls.Config, name string) tls.Certificate {
	t.Helper()
	conn, _ := net.Pipe()
	cert, err := config.GetCertificate(&tls.ClientHelloInfo{ServerName: name, Conn: conn})
	check(t, err)
	return *cert
}

func TestCertmagicWithPebble(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	addr := listener.Addr().String()
	ca := acmetest.New(t, addr)
	r := newRig(t, logtest.Config{Roots: []*x509.Certificate{ca.Root}})
	magic := newMagic(t, newStorage(t))
	magic.Issuers = append(magic.Issuers, certmagic.NewACMEIssuer(magic, certmagic.ACMEIssuer{
		CA: ca.Directory, TestCA: ca.Directory, TrustedRoots: tlstest.Pool(ca.TLSRoot), Email: "admin@site.example", Agreed: true,
		DisableHTTPChallenge: true, ListenHost: "127.0.0.1", AltTLSALPNPort: ca.Port, Logger: zap.NewNop(),
	}))
	s := r.stapler(stapler.Config{})
	config := s.Manage(magic)
	config.NextProtos = append(config.NextProtos, "http/1.1")
	site := &http.Server{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), ErrorLog: zap.NewStdLog(zap.NewNop())}
	go site.Serve(tls.NewListener(listener, config)) //nolint:errcheck // it ends with Close
	defer site.Close()

	// The only way to this certificate is a TLS-ALPN challenge that passes through the stapler.
	check(t, magic.ManageSync(t.Context(), []string{"site.example"}))
	v := r.verifier(verifier.Config{})
	visit := func(addr string, want error) {
		t.Helper()
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			client := &tls.Config{ServerName: "site.example", RootCAs: tlstest.Pool(ca.Root), MaxVersion: version, VerifyPeerCertificate: v.VerifyPeerCertificate}
			if _, err := tlstest.Get(addr, client); !errors.Is(err, want) {
				t.Fatalf("%s: got %v, want %v", tls.VersionName(version), err, want)
			}
		}
	}
	visit(addr, nil)
	wantStates(t, s, stapler.Stapled)

	// A thief has the key and the last staple.
	stolen, err := s.Wrap(serve(current(t, config, "site.example")))(asking())
	check(t, err)
	thief, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{*stolen}})
	check(t, err)
	go site.Serve(thief) //nolint:errcheck // likewise
	r.Revoke(*stolen)
	visit(thief.Addr().String(), nil)
	r.Advance(4*time.Hour + time.Minute)
	visit(thief.Addr().String(), verifier.ErrTooOld)

	refresh(t, s)
	visit(addr, nil)
	if bytes.Equal(current(t, config, "site.example").Leaf.RawSubjectPublicKeyInfo, stolen.Leaf.RawSubjectPublicKeyInfo) {
		t.Error("the new certificate has the old key")
	}
}

// An issuer is a CA for certmagic that counts its orders.
type issuer struct {
	ca       *testca.CA
	key      string // of its folder in the storage, after "test"
	backdate time.Duration
	orders   atomic.Int32
	broken   atomic.Bool
}

type publicOnly struct {
	crypto.Signer
	key crypto.PublicKey
}

func (p publicOnly) Public() crypto.PublicKey { return p.key }

func (i *issuer) IssuerKey() string { return "test" + i.key }

func (i *issuer) Issue(_ context.Context, csr *x509.CertificateRequest) (*certmagic.IssuedCertificate, error) {
	i.orders.Add(1)
	if i.broken.Load() {
		return nil, errors.New("the CA is on holiday")
	}
	template := i.ca.Template(csr.DNSNames...)
	template.NotBefore = template.NotBefore.Add(-i.backdate)
	cert, err := i.ca.Sign(template, publicOnly{key: csr.PublicKey})
	issued := new(certmagic.IssuedCertificate)
	for _, der := range cert.Certificate {
		issued.Certificate = append(issued.Certificate, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return issued, err
}

// A cluster is servers with one CA, one log and one storage.
type cluster struct {
	*rig
	t       *testing.T
	issuer  *issuer
	storage *storage
}

func newCluster(t *testing.T) *cluster {
	ca, err := testca.New(time.Now)
	check(t, err)
	return &cluster{newRig(t, logtest.Config{Roots: []*x509.Certificate{ca.Root}}), t, &issuer{ca: ca}, newStorage(t)}
}

func (c *cluster) start(tweak func(*certmagic.Config), names ...string) (*stapler.Stapler, *tls.Config) {
	magic := newMagic(c.t, c.storage, c.issuer)
	if tweak != nil {
		tweak(magic)
	}
	s := c.stapler(stapler.Config{})
	config := s.Manage(magic)
	check(c.t, magic.ManageSync(c.t.Context(), names))
	return s, config
}

func (c *cluster) visit(config *tls.Config, name string, want error) {
	c.t.Helper()
	client := c.verifier(verifier.Config{}).TLSConfig(&tls.Config{ServerName: name, RootCAs: c.issuer.ca.Pool()})
	if _, err := tlstest.Handshake(c.t, client, config); !errors.Is(err, want) {
		c.t.Fatalf("the handshake gave %v, want %v", err, want)
	}
}

func TestStaplesAreFetchedAheadOfTheFirstHandshake(t *testing.T) {
	c := newCluster(t)
	stapled := func(n int) {
		t.Helper()
		tlstest.Eventually(t, "a staple", func() bool { return len(c.eventsOf(stapler.EventStapled)) == n })
	}
	var magic *certmagic.Config
	var obtained atomic.Int32
	c.start(func(m *certmagic.Config) {
		magic = m
		m.OnEvent = func(_ context.Context, event string, _ map[string]any) error {
			if event == "cert_obtained" {
				obtained.Add(1)
			}
			return nil
		}
	}, "a.example")
	stapled(1)
	check(t, magic.RenewCertSync(t.Context(), "a.example", true))
	stapled(2)
	c.start(nil, "a.example") // loads it
	stapled(3)
	if obtained.Load() != 2 {
		t.Errorf("the caller's handler saw %d certificates obtained", obtained.Load())
	}
}

func TestOnDemandCertificateIsStapledAtOnce(t *testing.T) {
	c := newCluster(t)
	_, config := c.start(func(m *certmagic.Config) {
		m.OnDemand = &certmagic.OnDemandConfig{DecisionFunc: func(context.Context, string) error { return nil }}
	})
	c.visit(config, "customer.example", nil)
}

func TestRevokedCertificateIsReplacedOncePerCluster(t *testing.T) {
	c := newCluster(t)
	staplers := make([]*stapler.Stapler, 2)
	configs := make([]*tls.Config, 2)
	for i := range staplers {
		staplers[i], configs[i] = c.start(func(m *certmagic.Config) { m.ReusePrivateKeys = true }, "a.example")
	}
	for round := range int32(2) {
		old := current(t, configs[0], "a.example")
		c.Revoke(old)
		c.Advance(2 * time.Minute)
		var wg sync.WaitGroup
		for _, s := range staplers {
			wg.Go(func() { _ = s.Refresh(t.Context()) }) // the visits below are the check
		}
		wg.Wait()
		for _, config := range configs {
			c.visit(config, "a.example", nil)
			if bytes.Equal(current(t, config, "a.example").Leaf.RawSubjectPublicKeyInfo, old.Leaf.RawSubjectPublicKeyInfo) {
				t.Error("the key was kept")
			}
		}
		if got := c.issuer.orders.Load(); got != round+2 {
			t.Fatalf("%d orders after %d revocations", got, round+1)
		}
	}
}

func TestAttemptsToReplaceAreBounded(t *testing.T) {
	c := newCluster(t)
	s, config := c.start(nil, "a.example")
	c.Revoke(current(t, config, "a.example"))
	c.issuer.broken.Store(true)
	for hour := range 23 {
		if hour == 10 { // a restart does not start the count again
			s.Close()
			s, config = c.start(nil, "a.example")
		}
		refresh(t, s)
		refresh(t, s)
		c.Advance(time.Hour + time.Second)
	}
	c.visit(config, "a.example", verifier.ErrNoStaple)
	if attempts := c.issuer.orders.Load() - 1; attempts != 5 || c.said("on holiday") != 1 {
		t.Fatalf("%d attempts in a day, and the operator was told:\n%s", attempts, &c.output)
	}
	c.issuer.broken.Store(false)
	c.Advance(2 * time.Hour)
	refresh(t, s)
	c.visit(config, "a.example", nil)
}

func TestRevokedFileIsNotSwappedForAManagedCertificate(t *testing.T) {
	c := newCluster(t)
	s, _ := c.start(nil, "a.example")
	file := c.Issue("a.example")
	c.Revoke(file)
	check(t, s.Add(&file))
	refresh(t, s)
	c.rig.visit(s, file, verifier.ErrNoStaple)
	if c.issuer.orders.Load() != 1 || c.said("you must replace it") != 1 {
		t.Errorf("%d orders, and the operator was told:\n%s", c.issuer.orders.Load(), &c.output)
	}
}
