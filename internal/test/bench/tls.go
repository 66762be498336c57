package main

import (
	"context"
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

// A site is one certificate, and a plain TLS server and client for it.
type site struct {
	get    func(*tls.ClientHelloInfo) (*tls.Certificate, error)
	chain  chain.Chain
	client *tls.Config
}

func newSite(ca *issuer) site {
	cert := ca.issue()
	return site{
		get:    func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil },
		chain:  chain.Chain{cert.Leaf, ca.Intermediate, ca.Root},
		client: &tls.Config{RootCAs: ca.Pool(), ServerName: cert.Leaf.DNSNames[len(cert.Leaf.DNSNames)-1], MinVersion: tls.VersionTLS13},
	}
}

// measureHandshakes measures the stapler and the verifier with staples from a running log.
func measureHandshakes(ctx context.Context, r rig, logs []shape) []*table {
	size := logs[len(logs)-1]
	f := r.folders.copyOfServed(ctx, size)
	defer f.remove()
	defer r.folders.serve(f).stop()
	s := newSite(r.issuer)
	turns := turnsIn(r.window)
	config := stapler.Config{Logs: []*proof.Log{f.identity}, Wait: time.Minute}
	policy := policyFor(config)

	sizes := newBytesTable(size.String())
	rates := newHandshakeTable()
	for _, config.Carrier = range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		name := "`" + config.Carrier.String() + "` carrier"
		sizes.add(name, count(s.addedBytes(config, false)), count(s.addedBytes(config, true)))
		s.compareHandshakes(rates, turns, name, config, policy)
	}

	config.Carrier = x509ext.X509
	return []*table{sizes, rates, s.compareChecks(turns, config, policy)}
}

func newBytesTable(logSize string) *table {
	return newTable("Bytes added to a handshake, with "+logSize+" in the log", "Default, with presence", "Compact")
}

func (s site) addedBytes(config stapler.Config, compact bool) int {
	config.Compact = compact
	st := must(stapler.New(config))
	defer st.Close()
	stapled := newEndpoint(st.Wrap(s.get))
	defer stapled.Close()
	plain := newEndpoint(s.get)
	defer plain.Close()
	return stapled.bytes(s.client) - plain.bytes(s.client)
}

func newHandshakeTable() *table {
	return newTable("Full TLS 1.3 handshakes", "Plain crypto/tls", "A staple seen before", "First contact")
}

func (s site) compareHandshakes(t *table, turns int, name string, config stapler.Config, policy verifier.Config) {
	st := must(stapler.New(config))
	defer st.Close()
	stapled := newEndpoint(st.Wrap(s.get))
	defer stapled.Close()
	plain := newEndpoint(s.get)
	defer plain.Close()

	// A new Verifier has seen neither the staple nor its head.
	newClient := func() *tls.Config { return must(verifier.New(policy)).TLSConfig(s.client) }
	regular := newClient()
	stapled.handshake(regular)
	times := timeEach(turns,
		func() { plain.handshake(s.client) },
		func() { stapled.handshake(regular) },
		func() { stapled.handshake(newClient()) })

	rate := func(i int) string { return perSecond(1 / times[i].Seconds()) }
	relative := func(i int) string { return rate(i) + ", " + ratio(times[0].Seconds(), times[i].Seconds()) }
	t.add(name, rate(0), relative(1), relative(2))
}

func helloWithSCTs() *tls.ClientHelloInfo {
	const signedCertificateTimestamp = 18
	return &tls.ClientHelloInfo{Extensions: []uint16{signedCertificateTimestamp}}
}

// checks returns a verifier's work for certificates that it has seen before, and for new ones.
func (s site) checks(policy verifier.Config, sent [][]byte) (known, unseen func()) {
	chains := [][]*x509.Certificate{s.chain}
	regular := must(verifier.New(policy))
	known = func() { check(regular.VerifyPeerCertificate(sent, chains)) }
	unseen = func() { check(must(verifier.New(policy)).VerifyPeerCertificate(sent, chains)) }
	known()
	return known, unseen
}

func (s site) compareChecks(turns int, config stapler.Config, policy verifier.Config) *table {
	st := must(stapler.New(config))
	defer st.Close()
	get := st.Wrap(s.get)
	hello := helloWithSCTs()
	sent := must(get(hello)).Certificate
	staple := func() { must(get(hello)) }
	known, unseen := s.checks(policy, sent)

	key := testca.NewKey()
	digest := sha256.Sum256(nil)
	signature := must(ecdsa.SignASN1(rand.Reader, key, digest[:]))
	verify := func() { ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) }

	t := newComparison()
	t.add(withAllocations("Attach a staple", staple), duration(timeEach(turns/4, staple)[0]), "", "")
	t.compare(withAllocations("Check a staple seen before", known), "One P-256 verification", timeEach(turns/4, known, verify))
	t.compare("Check a new staple, bytes to verdict", "With two separate pairings",
		timeEach(turns/2, unseen, paperVerifier(policy.Logs[0], sent[len(sent)-1], s.chain)))
	return t
}

func withAllocations(what string, f func()) string {
	return fmt.Sprintf("%s (%d allocations)", what, allocations(f))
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

// An endpoint is a TLS server on loopback.
type endpoint struct{ net.Listener }

func newEndpoint(get func(*tls.ClientHelloInfo) (*tls.Certificate, error)) endpoint {
	l := must(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{GetCertificate: get}))
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			_ = conn.(*tls.Conn).Handshake() // the client reports a failure
			conn.Close()
		}
	}()
	return endpoint{Listener: l}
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
func (e endpoint) handshake(client *tls.Config) int {
	counted := &countingConn{Conn: must(net.Dial("tcp", e.Addr().String()))}
	defer counted.Close()
	must(io.Copy(io.Discard, tls.Client(counted, client)))
	return counted.read
}

// bytes takes a median, since ECDSA signatures vary in length.
func (e endpoint) bytes(client *tls.Config) int {
	sizes := make([]int, 25)
	for i := range sizes {
		sizes[i] = e.handshake(client)
	}
	return quantile(sizes, 0.5)
}
