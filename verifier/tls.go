package verifier

import (
	"crypto/tls"
	"crypto/x509"

	"github.com/ctstaple/ctstaple/internal/tlshook"
)

// VerifyPeerCertificate is a [tls.Config] hook for clients and servers. It is the weakest one:
//
//   - crypto/tls does not call it on a resumed session, and TLS 1.3 tickets can be renewed for as
//     long as the certificate lasts. Use it only with resumption off (on a client, no
//     ClientSessionCache), or with servers that call the stapler's GuardTickets.
//   - It sees only the X.509 carrier.
//   - It is not told the host, so it enforces for all of them, whatever Config.Hosts says.
//
// [Verifier.TLSConfig] has none of these limits.
func (v *Verifier) VerifyPeerCertificate(rawCerts [][]byte, verifiedChains [][]*x509.Certificate) error {
	return v.enforcer.enforceChain(rawCerts, verifiedChains)
}

// VerifyConnection is a [tls.Config] hook for clients. It sees both carriers and runs on resumed
// sessions too. But it can only refuse a session whose staple has aged out, where
// [Verifier.TLSConfig] makes a full handshake instead.
//
// It applies Config.Hosts to cs.ServerName, which is empty for an IP address: those are always
// enforced. On a server that name is the client's choice, so use [Verifier.ServerTLSConfig] there.
func (v *Verifier) VerifyConnection(cs tls.ConnectionState) error {
	if v.hosts.exempts(cs.ServerName) && len(cs.PeerCertificates) > 0 && cs.PeerCertificates[0].VerifyHostname(cs.ServerName) == nil {
		return nil
	}
	return v.enforcer.enforce(cs.ServerName, &cs)
}

// TLSConfig returns a copy of base, which may be nil, for a client: no handshake completes, full
// or resumed, unless the server has a fresh proof. The callbacks of base run first.
//
// A session in base.ClientSessionCache is resumed only while its own staple is fresh; after that
// the client makes a full handshake. So set the cache and the callbacks on base, not on the result.
//
// Connections to IP addresses are enforced whatever Config.Hosts says. For net/http use
// [Verifier.Transport], which also retires pooled connections and knows a proxy from a server.
func (v *Verifier) TLSConfig(base *tls.Config) *tls.Config {
	cfg := tlshook.Clone(base)
	// A server that is given this configuration must not let clients pick an exempt name.
	exempts := func(name string) bool {
		return cfg.ClientAuth == tls.NoClientCert && v.hosts.exempts(name) && !isAddress(name)
	}
	v.resumption.guardClient(cfg, exempts)
	addHook(cfg, func(cs tls.ConnectionState) error {
		if exempts(cs.ServerName) {
			return nil
		}
		return v.enforcer.enforce(cs.ServerName, &cs)
	})
	return cfg
}

// ServerTLSConfig returns a copy of base for a server: no handshake completes, full or resumed,
// with a client certificate that has no fresh proof. Config.Hosts does not apply.
//
// base.ClientAuth decides whether a client needs a certificate at all; if it is not set, it becomes
// tls.RequireAndVerifyClientCert. Configurations from base.GetConfigForClient are enforced too. One
// that has ClientCAs and no ClientAuth gets the same default; any other keeps its ClientAuth.
//
// With Config.Disconnect, the result has a GetConfigForClient through which it gets hold of each
// connection, to close it later. So set your own callback on base, and serve with the result.
// crypto/tls ignores the callback of a configuration that another callback returned, and clients are
// then refused with [ErrCannotDisconnect]. QUIC has no connection to close; use [Verifier.Watch] there.
//
// A ticket is honoured only while the client's staple is fresh. Unless base wraps sessions itself,
// tickets are sealed with the keys of the result: call SetSessionTicketKeys on that or on base. As
// in crypto/tls, a configuration from GetConfigForClient that has keys of its own uses those.
func (v *Verifier) ServerTLSConfig(base *tls.Config) *tls.Config {
	cfg := tlshook.Clone(base)
	byDefault := cfg.ClientAuth == tls.NoClientCert
	if byDefault {
		cfg.ClientAuth = tls.RequireAndVerifyClientCert
	}
	v.guardServer(cfg, cfg)

	tlshook.AdaptChosen(cfg, func(chosen *tls.Config) *tls.Config {
		chosen = chosen.Clone()
		// A clone of base lacks the default. One with no ClientCAs is for a public site or an
		// ACME challenge.
		if byDefault && chosen.ClientAuth == tls.NoClientCert && chosen.ClientCAs != nil {
			chosen.ClientAuth = tls.RequireAndVerifyClientCert
		}
		v.guardServer(chosen, cfg)
		return chosen
	})
	if v.disconnector != nil {
		tlshook.AddEdit(cfg, v.disconnector.guardAccepted)
	}
	return cfg
}

// guardServer makes cfg enforce client certificates. It is the listener's configuration, or a copy
// of one that the listener chose.
func (v *Verifier) guardServer(cfg, listener *tls.Config) {
	addHook(cfg, func(cs tls.ConnectionState) error {
		if len(cs.PeerCertificates) == 0 {
			return nil // crypto/tls has applied ClientAuth
		}
		if err := v.disconnector.requireGuarded(&cs); err != nil {
			return err
		}
		return v.enforcer.enforce("", &cs)
	})
	tlshook.SetTicketHooks(cfg, listener)
	v.resumption.guardServer(cfg)
}

// addHook makes hook run after the VerifyConnection that cfg already has, if any.
func addHook(cfg *tls.Config, hook func(tls.ConnectionState) error) {
	first := cfg.VerifyConnection
	if first == nil {
		cfg.VerifyConnection = hook
		return
	}
	cfg.VerifyConnection = func(cs tls.ConnectionState) error {
		if err := first(cs); err != nil {
			return err
		}
		return hook(cs)
	}
}
