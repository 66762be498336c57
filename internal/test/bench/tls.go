package main

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"math/big"
	"net"
	"time"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// compareTLS measures the stapler and the verifier with staples from a running log.
func (b *bench) compareTLS(log *proof.Log) {
	progress("handshakes")
	logs := []*proof.Log{log}
	cert := b.issuer.issue()
	get := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil }
	plainClient := &tls.Config{RootCAs: b.issuer.Pool(), ServerName: cert.Leaf.DNSNames[len(cert.Leaf.DNSNames)-1], MinVersion: tls.VersionTLS13}
	plain := newEndpoint(get, plainClient)
	defer plain.Close()

	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		row := []string{carrier.String()}
		for _, compact := range []bool{true, false} {
			s := must(stapler.New(stapler.Config{Logs: logs, Carrier: carrier, Compact: compact, Wait: time.Minute}))
			defer s.Close()
			wrapped := s.Wrap(get)
			stapled := newEndpoint(wrapped, must(verifier.New(verifier.Config{Logs: logs})).TLSConfig(plainClient))
			defer stapled.Close()
			row = append(row, count(stapled.bytes()-plain.bytes()))
			if compact {
				continue
			}
			t := timeEach(150, func() { stapled.handshake() }, func() { plain.handshake() })
			b.report.ratio("Full TLS 1.3 handshakes, "+carrier.String()+" carrier", perSecond(1/t[0].Seconds()),
				"Plain crypto/tls: "+perSecond(1/t[1].Seconds()), t[1].Seconds()/t[0].Seconds(), atLeast(0.95))
			if carrier == x509ext.X509 {
				const signedCertificateTimestamp = 18
				hello := &tls.ClientHelloInfo{Extensions: []uint16{signedCertificateTimestamp}}
				staple := func() { must(wrapped(hello)) }
				n := allocations(staple)
				b.report.limit("Stapler, for one handshake", fmt.Sprintf("%s, %d allocations", duration(timeEach(15, staple)[0]), n), "No allocation", n == 0)
				b.compareVerifier(log, must(wrapped(hello)).Certificate, chain.Chain{cert.Leaf, b.issuer.Intermediate, b.issuer.Root})
			}
		}
		b.report.handshakes = append(b.report.handshakes, row)
	}
}

func (b *bench) compareVerifier(log *proof.Log, sent [][]byte, verified chain.Chain) {
	cfg := verifier.Config{Logs: []*proof.Log{log}}
	chains := [][]*x509.Certificate{verified}
	warm := must(verifier.New(cfg))
	seen := func() { check(warm.VerifyPeerCertificate(sent, chains)) }
	key := testca.NewKey()
	digest := sha256.Sum256(nil)
	signature := must(ecdsa.SignASN1(rand.Reader, key, digest[:]))
	b.report.times("Verify a staple seen before", "One P-256 verification",
		timeEach(25, seen, func() { ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) }), atMost(0.05))
	n := allocations(seen)
	b.report.limit("Its allocations", fmt.Sprint(n), "None", n == 0)

	// A new Verifier has seen neither the staple nor its head.
	unseen := func() { check(must(verifier.New(cfg)).VerifyPeerCertificate(sent, chains)) }
	b.report.times("Verify a new staple, bytes to verdict", "With two separate pairings",
		timeEach(100, unseen, paperVerifier(log, sent[len(sent)-1], verified)), atMost(0.6))
}

// paperVerifier does what the verifier does, but checks currency as the paper writes it:
// e(w, x·G2 + s·G2) = e(A, G2).
func paperVerifier(log *proof.Log, carrier []byte, verified chain.Chain) func() {
	parse := func() x509ext.Staple { return must(x509ext.Parse(must(x509ext.FromCertificate(carrier))[0])) }
	_, _, _, g2 := bls.Generators()
	var key bls.G2Affine
	var a bls.G1Affine // decoded ahead, because VerifyHead pays for that already
	must(key.SetBytes(log.AccumulatorKey()))
	must(a.SetBytes(new(parse()).Head.Accumulator[:]))
	return func() {
		staple := parse()
		id := must(proof.NewCertID(verified[0], verified[1]))
		head := must(log.VerifyHead(staple.Head))
		check(head.CheckFresh(time.Now(), 0, proof.ClockTolerance))
		must(head.VerifyPresence(verified[0], id, staple.Presence))

		var w bls.G1Affine
		var q bls.G2Affine
		must(w.SetBytes(staple.Currency[:]))
		x := must(fr.Hash(id[:], []byte("CTSTAPLE-V1-ELEMENT_XMD:SHA-256"), 1))[0]
		q.ScalarMultiplicationBase(x.BigInt(new(big.Int))).Add(&q, &key)
		if must(bls.Pair([]bls.G1Affine{w}, []bls.G2Affine{q})) != must(bls.Pair([]bls.G1Affine{a}, []bls.G2Affine{g2})) {
			panic("the paper's check failed")
		}
	}
}

// An endpoint is a TLS server on loopback and the configuration of its client.
type endpoint struct {
	net.Listener
	client *tls.Config
}

func newEndpoint(get func(*tls.ClientHelloInfo) (*tls.Certificate, error), client *tls.Config) endpoint {
	l := must(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{GetCertificate: get}))
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			_ = conn.(*tls.Conn).Handshake() // the client reports a failure
			conn.Close()
		}
	}()
	return endpoint{Listener: l, client: client}
}

type countingConn struct {
	net.Conn
	read int
}

func (c *countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.read += n
	return n, err
}

// handshake waits for both sides to finish, and returns the bytes that the server sent.
func (e endpoint) handshake() int {
	counted := &countingConn{Conn: must(net.Dial("tcp", e.Addr().String()))}
	defer counted.Close()
	must(io.Copy(io.Discard, tls.Client(counted, e.client)))
	return counted.read
}

// bytes takes a median, since ECDSA signatures vary in length.
func (e endpoint) bytes() int {
	sizes := make([]int, 25)
	for i := range sizes {
		sizes[i] = e.handshake()
	}
	return quantile(sizes, 0.5)
}
