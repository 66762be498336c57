package verifier_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	host     = "site.example"
	validFor = 4 * time.Hour
	aged     = validFor + time.Minute
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newVerifier trusts log, unless cfg names logs, and runs on its clock.
func newVerifier(tb testing.TB, log *logtest.Log, cfg verifier.Config) *verifier.Verifier {
	tb.Helper()
	if cfg.Logs == nil {
		cfg.Logs = []*proof.Log{log.Identity()}
	}
	if cfg.Now == nil {
		cfg.Now = log.Now
	}
	v, err := verifier.New(cfg)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { v.Close() })
	return v
}

// wantErr checks that err is for the reasons in want and no others; with none, that it is nil.
func wantErr(tb testing.TB, err error, want ...error) {
	tb.Helper()
	if len(want) == 0 && err != nil {
		tb.Fatalf("refused: %v", err)
	}
	for _, reason := range []error{
		verifier.ErrNoChain, verifier.ErrNoStaple, verifier.ErrMalformed, verifier.ErrUnknownLog, verifier.ErrBadSignature,
		verifier.ErrTooOld, verifier.ErrFromFuture, verifier.ErrWrongProof, verifier.ErrNoPresence, verifier.ErrTooFewLogs,
		verifier.ErrRevoked, verifier.ErrRevocationList, verifier.ErrAudit, verifier.ErrExpired, verifier.ErrNotLogged, verifier.ErrFetch,
		verifier.ErrCannotDisconnect, verifier.ErrNotCosigned,
	} {
		if errors.Is(err, reason) != slices.Contains(want, reason) {
			tb.Fatalf("got error %v, want %v", err, want)
		}
	}
}

func eachMode(t *testing.T, f func(t *testing.T, version uint16, carrier x509ext.Carrier)) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
			t.Run(fmt.Sprint(tls.VersionName(version), " ", carrier), func(t *testing.T) { f(t, version, carrier) })
		}
	}
}

// stapleOf logs cert and returns its encoded staple.
func stapleOf(log *logtest.Log, cert tls.Certificate) []byte {
	staple, _ := x509ext.FromSCT(log.Staple(cert, x509ext.TLS).SignedCertificateTimestamps[0])
	return staple
}

func edit(staple []byte, change func(*x509ext.Staple)) []byte {
	s := must(x509ext.Parse(staple))
	change(&s)
	return must(s.Marshal())
}

func compact(s *x509ext.Staple) { s.Presence = nil }

// stateOf is a verified connection to a peer that presents cert, and staples in the TLS carrier.
func stateOf(cert tls.Certificate, staples ...[]byte) tls.ConnectionState {
	cs := tls.ConnectionState{Version: tls.VersionTLS13, SignedCertificateTimestamps: slices.Clone(cert.SignedCertificateTimestamps)}
	for _, der := range cert.Certificate {
		cs.PeerCertificates = append(cs.PeerCertificates, must(x509.ParseCertificate(der)))
	}
	cs.VerifiedChains = [][]*x509.Certificate{cs.PeerCertificates[:2]}
	for _, staple := range staples {
		cs.SignedCertificateTimestamps = append(cs.SignedCertificateTimestamps, x509ext.NewSCT(staple))
	}
	return cs
}

// A slot is the certificate that a peer presents at the moment.
type slot struct {
	cert atomic.Pointer[tls.Certificate]
}

func newSlot(cert tls.Certificate) *slot {
	s := new(slot)
	s.set(cert)
	return s
}

func (s *slot) set(cert tls.Certificate) { s.cert.Store(&cert) }

func (s *slot) serverConfig(log *logtest.Log, version uint16) *tls.Config {
	return &tls.Config{MaxVersion: version, Time: log.Now,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.cert.Load(), nil }}
}

func clientConfig(log *logtest.Log) *tls.Config {
	return &tls.Config{RootCAs: log.Roots(), ServerName: host, Time: log.Now, ClientSessionCache: tls.NewLRUClientSessionCache(0)}
}

// connect makes one connection over loopback, and reads from it so that tickets arrive. The error
// is that of both sides.
func connect(client, server *tls.Config) (tls.ConnectionState, error) {
	listener := must(tls.Listen("tcp", "127.0.0.1:0", server))
	defer listener.Close()
	served := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			_, err = conn.Write([]byte("hello"))
			conn.Close()
		}
		served <- err
	}()
	conn, err := tls.Dial("tcp", listener.Addr().String(), client)
	if err != nil {
		return tls.ConnectionState{}, errors.Join(err, <-served)
	}
	defer conn.Close()
	_, err = io.ReadAll(conn)
	return conn.ConnectionState(), errors.Join(err, <-served)
}

// failures collects what Config.Report is told.
type failures struct {
	mu   sync.Mutex
	list []verifier.Failure
}

func (f *failures) report(failure verifier.Failure) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.list = append(f.list, failure)
}

func (f *failures) all() []verifier.Failure {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.list)
}
