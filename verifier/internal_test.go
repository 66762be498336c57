package verifier

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestHostMatching(t *testing.T) {
	set, err := parseHosts([]string{"Example.COM.", "bücher.example", "_svc.corp", "192.0.2.1", "[2001:DB8::1]"})
	if err != nil {
		t.Fatal(err)
	}
	for _, host := range []string{
		"example.com", "EXAMPLE.com.", "a.b.example.com", "ｅxample。com", "xn--bcher-kva.example", "BÜCHER.example", "a._SVC.corp",
		"192.0.2.1", "192.0.2.1.", "::ffff:192.0.2.1", "2001:db8:0::1", "2001:db8::1%eth0",
		"", ".", "a..test", "other.test:443", "3221225985", "192.0.2.01", "a b", "\xff.test", // not understood
	} {
		if set.exempts(host) {
			t.Errorf("%q is exempt", host)
		}
	}
	for _, host := range []string{"badexample.com", "example.com.evil.test", "example.co", "com", "Other.Test.", "192.0.2.10", "::1"} {
		if !set.exempts(host) {
			t.Errorf("%q is not exempt", host)
		}
	}
}

func peerNumber(n int) peer {
	return peer{
		leaf: &x509.Certificate{Raw: binary.AppendUvarint(nil, uint64(n))}, issuer: &x509.Certificate{RawSubjectPublicKeyInfo: []byte("key")},
		carrier: []byte("carrier"), scts: [][]byte{x509ext.NewSCT([]byte("staple"))},
	}
}

func proves(peer) *peerProofs { return &peerProofs{staples: make([]checkedStaple, 1)} }

func TestConcurrentHandshakesShareOneCheck(t *testing.T) {
	k := newCache(defaultCacheBytes)
	var checks, arrived atomic.Int64
	var handshakes sync.WaitGroup
	for range 32 {
		handshakes.Go(func() {
			arrived.Add(1)
			k.get(peerNumber(1), func(c peer) *peerProofs {
				checks.Add(1)
				for arrived.Load() < 32 {
					runtime.Gosched()
				}
				return proves(c)
			})
		})
	}
	handshakes.Wait()
	if checks.Load() != 1 {
		t.Errorf("%d checks", checks.Load())
	}
}

func TestCacheIsBoundedAndKeepsNoGarbage(t *testing.T) {
	const limit = 64 << 10
	k := newCache(limit)
	kept := k.get(peerNumber(0), proves)
	for n := 1; n < 1000; n++ {
		k.get(peerNumber(n), func(peer) *peerProofs {
			return &peerProofs{staples: []checkedStaple{{Staple: Staple{Err: ErrWrongProof}}}}
		})
	}
	if len(k.entries) != 1 || k.get(peerNumber(0), proves) != kept {
		t.Fatalf("%d entries after garbage", len(k.entries))
	}
	for n := range 1000 {
		k.get(peerNumber(n), proves)
	}
	var size int
	for _, e := range k.entries {
		size += e.size
	}
	if size != k.size || size > limit || size < limit/2 {
		t.Errorf("holds %d bytes and counts %d, with a limit of %d", size, k.size, limit)
	}
}

func TestHashCollisionIsNotAHit(t *testing.T) {
	for name, change := range map[string]func(*peer){
		"leaf":          func(c *peer) { c.leaf.Raw[0]++ },
		"issuer":        func(c *peer) { c.issuer.RawSubjectPublicKeyInfo[0]++ },
		"carrier":       func(c *peer) { c.carrier[0]++ },
		"staple":        func(c *peer) { c.scts[0][len(c.scts[0])-1]++ },
		"fewer staples": func(c *peer) { c.scts = nil },
		"more staples":  func(c *peer) { c.scts = append(c.scts, c.scts[0]) },
	} {
		k, c := newCache(defaultCacheBytes), peerNumber(1)
		first := k.get(c, proves)
		key, _ := k.hash(c)
		change(&c)
		other, _ := k.hash(c)
		k.entries[other] = k.entries[key]
		if k.get(c, proves) == first {
			t.Errorf("a hit with another %s", name)
		}
	}
}

func TestOffersAreBounded(t *testing.T) {
	var o offered
	now := time.Now()
	for n := range maxOffered + 1 {
		if ok := o.put(peerNumber(n), new(peerProofs), now.Add(time.Hour), now); ok != (n < maxOffered) {
			t.Fatalf("offer %d: %v", n, ok)
		}
	}
	if !o.put(peerNumber(-1), new(peerProofs), now.Add(3*time.Hour), now.Add(2*time.Hour)) || len(o.offers) != 1 {
		t.Errorf("%d offers after the others aged out", len(o.offers))
	}
}

func TestClosedConnectionsAreForgotten(t *testing.T) {
	var table connTable
	check := func(*tls.ConnectionState) (peer, *peerProofs) { return peer{}, new(peerProofs) }
	table.lease(tls.Client(nil, new(tls.Config)), check).release()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(time.Millisecond) {
		runtime.GC()
		empty := true
		for range table.records.Range {
			empty = false
		}
		if empty {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal("the record is still there")
		}
	}
}

// sessionOf returns the encoded session of a client that connected to a server with cert.
func sessionOf(tb testing.TB, roots *x509.CertPool, cert tls.Certificate) []byte {
	near, far := net.Pipe()
	defer near.Close()
	go func() {
		_ = tls.Server(far, &tls.Config{Certificates: []tls.Certificate{cert}, MaxVersion: tls.VersionTLS12}).Handshake()
	}()
	name, sessions := cert.Leaf.DNSNames[0], tls.NewLRUClientSessionCache(1)
	err := tls.Client(near, &tls.Config{RootCAs: roots, ServerName: name, ClientSessionCache: sessions}).Handshake()
	if err != nil {
		tb.Fatal(err)
	}
	stored, _ := sessions.Get(name)
	_, state, _ := stored.ResumptionState()
	encoded, err := state.Bytes()
	if err != nil {
		tb.Fatal(err)
	}
	return encoded
}

func FuzzSession(f *testing.F) {
	log := logtest.New(f, logtest.Config{})
	v, err := New(Config{Logs: []*proof.Log{log.Identity()}})
	if err != nil {
		f.Fatal(err)
	}
	cert := log.Issue("site.example")
	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		seed := sessionOf(f, log.Roots(), log.Staple(cert, carrier))
		if s, ok := parseSession(seed); !ok || !v.enforcer.checker.check(s.peer).anyValid() {
			f.Fatalf("the %v staple in a real session was not found", carrier)
		}
		f.Add(seed)
		f.Add(seed[:len(seed)/2])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		s, ok := parseSession(data)
		if ok && v.enforcer.checker.check(s.peer).anyValid() && !bytes.Equal(s.peer.leaf.RawTBSCertificate, cert.Leaf.RawTBSCertificate) {
			t.Error("a proof holds for a certificate that was never logged")
		}
	})
}

func TestWrappedDefaultTransportKeepsItsSettings(t *testing.T) {
	want := http.DefaultTransport.(*http.Transport)
	http.DefaultTransport = struct{ http.RoundTripper }{want}
	got := defaultTransport()
	http.DefaultTransport = want
	if got.TLSHandshakeTimeout != want.TLSHandshakeTimeout || got.IdleConnTimeout != want.IdleConnTimeout ||
		got.ExpectContinueTimeout != want.ExpectContinueTimeout || got.MaxIdleConns != want.MaxIdleConns || !speaksHTTP2(got) {
		t.Errorf("got %+v", got)
	}
}
