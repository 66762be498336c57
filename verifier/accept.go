package verifier

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"slices"
	"sync"
)

const extensionQUICParameters = 57 // RFC 9001, section 8.2

// An acceptedConn is a server's connection. Only that connection's TLS configuration refers to it.
type acceptedConn struct{ net.Conn }

// guardAccepted is a [tlshook.Edit] that watches a client once the other hooks have let it in.
func (d *disconnector) guardAccepted(hello *tls.ClientHelloInfo) func(*tls.Config) {
	conn := &acceptedConn{Conn: hello.Conn}
	offersQUIC := slices.Contains(hello.Extensions, extensionQUICParameters)
	return func(cfg *tls.Config) {
		addHook(cfg, func(cs tls.ConnectionState) error {
			// A QUIC library may pass a stand-in for hello.Conn, which closes nothing. Outside QUIC,
			// crypto/tls refuses the extension in TLS 1.3, but ignores it in earlier versions.
			isQUIC := offersQUIC && cs.Version >= tls.VersionTLS13
			if !isQUIC {
				d.watchAccepted(conn, &cs)
			}
			return nil
		})
		verify := cfg.VerifyConnection
		cfg.VerifyConnection = func(cs tls.ConnectionState) error {
			leave := d.guarded.enter(cs.PeerCertificates)
			defer leave()
			return verify(cs)
		}
	}
}

func (d *disconnector) watchAccepted(conn *acceptedConn, cs *tls.ConnectionState) {
	if conn.Conn == nil || len(cs.PeerCertificates) == 0 {
		return // nothing to close, or an anonymous client
	}
	p, shown := d.enforcer.check(cs)
	watchWeakly(d, conn, socketOf(conn.Conn), p, shown, func(conn *acceptedConn, reason error) {
		d.cut(conn.Conn, "", p, reason, nil)
	})
}

// requireGuarded refuses a client whose handshake has not come through guardAccepted. No later
// callback is shown both a connection and its certificate, so no revocation could end that one.
// d may be nil.
func (d *disconnector) requireGuarded(cs *tls.ConnectionState) error {
	if d == nil || d.guarded.has(cs.PeerCertificates) {
		return nil
	}
	const advice = "another GetConfigForClient has replaced that of ServerTLSConfig: call ServerTLSConfig on the configuration that has that callback, and serve with the result"
	reason := fmt.Errorf("ctstaple: %w (%s)", ErrCannotDisconnect, advice)
	return refusal(cs.PeerCertificates, d.enforcer.refuse("", peer{leaf: cs.PeerCertificates[0]}, reason))
}

// A handshakeSet holds handshakes while their VerifyConnection runs. That callback is told of no
// connection, so a handshake is known by the address of its list of certificates.
type handshakeSet struct {
	mu      sync.Mutex // guards entered
	entered map[**x509.Certificate]int
}

// enter adds the handshake in which a peer sent those certificates, until leave is called.
func (s *handshakeSet) enter(sent []*x509.Certificate) (leave func()) {
	if len(sent) == 0 {
		return func() {}
	}
	s.count(&sent[0], 1)
	return func() { s.count(&sent[0], -1) }
}

func (s *handshakeSet) count(key **x509.Certificate, change int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entered == nil {
		s.entered = map[**x509.Certificate]int{}
	}
	s.entered[key] += change
	if s.entered[key] == 0 {
		delete(s.entered, key)
	}
}

func (s *handshakeSet) has(sent []*x509.Certificate) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(sent) > 0 && s.entered[&sent[0]] > 0
}
