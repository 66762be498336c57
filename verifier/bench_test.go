package verifier_test

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// realistic returns a certificate of the size that public CAs issue, in a log where its proof of
// presence is as deep as among a million: each decoy name leaves the path at another bit.
func realistic(tb testing.TB, rsaKey bool) (*logtest.Log, tls.Certificate) {
	log := logtest.New(tb, logtest.Config{})
	label := strings.Repeat("a", 28)
	var decoys []string
	for i := range label {
		decoys = append(decoys, label[:i]+"b."+host)
	}
	log.Submit(log.Issue(decoys...))
	template := &x509.Certificate{
		DNSNames: []string{label + "." + host}, NotBefore: log.Now().Add(-time.Hour), NotAfter: log.Now().Add(24 * time.Hour),
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 999, 1}, Value: make([]byte, 900)}},
	}
	if rsaKey {
		return log, log.IssueFrom(template, must(rsa.GenerateKey(rand.Reader, 2048)))
	}
	return log, log.IssueFrom(template, nil)
}

func TestSeenStapleCostsNoAllocation(t *testing.T) {
	log, cert := realistic(t, false)
	wantNoAllocation(t, log, cert, newVerifier(t, log, verifier.Config{Hosts: []string{host}}))

	v := fetching(t, log, verifier.Config{Submit: true, FollowRevocations: true, Disconnect: true})
	wantErr(t, v.VerifyConnection(stateOf(cert)))
	v.Close() // background work would be counted too
	wantNoAllocation(t, log, cert, v)
}

func wantNoAllocation(t *testing.T, log *logtest.Log, cert tls.Certificate, v *verifier.Verifier) {
	inChain, inSCTs := log.Staple(cert, x509ext.X509), stateOf(log.Staple(cert, x509ext.TLS))
	cs := stateOf(inChain)
	cs.ServerName = cert.Leaf.DNSNames[0]
	hook := v.TLSConfig(nil).VerifyConnection
	if n := testing.AllocsPerRun(200, func() {
		for _, err := range []error{v.VerifyPeerCertificate(inChain.Certificate, cs.VerifiedChains), v.VerifyConnection(cs), v.VerifyConnection(inSCTs), hook(cs)} {
			if err != nil {
				t.Fatal(err)
			}
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkStaple has its baseline, one P-256 verification, in the same run.
func BenchmarkStaple(b *testing.B) {
	b.Run("baseline-p256", func(b *testing.B) {
		key, digest := testca.NewKey(), sha256.Sum256(nil)
		signature := must(ecdsa.SignASN1(rand.Reader, key, digest[:]))
		for b.Loop() {
			if !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
				b.Fatal("bad signature")
			}
		}
	})
	log, cert := realistic(b, true)
	for _, c := range []struct {
		name       string
		carrier    x509ext.Carrier
		cacheBytes int
	}{{"seen-x509", x509ext.X509, 0}, {"seen-tls", x509ext.TLS, 0}, {"new", x509ext.X509, 1}} {
		b.Run(c.name, func(b *testing.B) {
			v := newVerifier(b, log, verifier.Config{CacheBytes: c.cacheBytes})
			cs := stateOf(log.Staple(cert, c.carrier))
			verdict := must(v.Check(cs))
			b.ReportAllocs()
			for b.Loop() {
				if err := v.VerifyConnection(cs); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(verdict.Staples[0].PresenceSize), "presence-B")
			b.ReportMetric(float64(len(cert.Leaf.Raw)), "leaf-B")
		})
	}
}

// BenchmarkHandshake times both sides of full TLS 1.3 handshakes in memory. Each carrier takes
// turns with plain crypto/tls, so that a busy machine slows both alike.
func BenchmarkHandshake(b *testing.B) {
	log, cert := realistic(b, false)
	plain := &tls.Config{RootCAs: log.Roots(), ServerName: cert.Leaf.DNSNames[0]}
	serving := func(cert tls.Certificate) *tls.Config {
		return &tls.Config{Certificates: []tls.Certificate{cert}, SessionTicketsDisabled: true}
	}
	committee := newCommittee(b, log)
	for _, c := range []struct {
		name string
		cfg  verifier.Config
		cert tls.Certificate
	}{
		{"x509", verifier.Config{}, log.Staple(cert, x509ext.X509)},
		{"tls", verifier.Config{}, log.Staple(cert, x509ext.TLS)},
		{"x509-cosigned", under(committee), carrying(cert, x509ext.X509, cosigned(log, cert, committee))},
		{"tls-cosigned", under(committee), carrying(cert, x509ext.TLS, cosigned(log, cert, committee))},
	} {
		b.Run(c.name, func(b *testing.B) {
			enforcing := newVerifier(b, log, c.cfg).TLSConfig(plain)
			bare, stapled := serving(cert), serving(c.cert)
			var without, with []time.Duration
			for b.Loop() {
				without = append(without, timeHandshake(b, plain, bare))
				with = append(with, timeHandshake(b, enforcing, stapled))
			}
			b.ReportMetric(median(with), "ns/op")
			b.ReportMetric(median(without), "plain-ns/op")
			b.ReportMetric(median(without)/median(with), "rate/plain")
		})
	}
}

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return float64(times[len(times)/2])
}

func timeHandshake(b *testing.B, client, server *tls.Config) time.Duration {
	near, far := net.Pipe()
	defer near.Close()
	start, served := time.Now(), make(chan error, 1)
	go func() { served <- tls.Server(far, server).Handshake() }()
	if err := tls.Client(near, client).Handshake(); err != nil {
		b.Fatal(err)
	}
	if err := <-served; err != nil {
		b.Fatal(err)
	}
	return time.Since(start)
}
