package verifier_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

const full, resumed = false, true

func wantHandshake(t *testing.T, client, server *tls.Config, wantResumed bool) tls.ConnectionState {
	t.Helper()
	cs, err := connect(client, server)
	if err != nil || cs.DidResume != wantResumed {
		t.Fatalf("resumed: %v, want %v; error: %v", cs.DidResume, wantResumed, err)
	}
	return cs
}

func TestTicketsDoNotOutliveTheirStaple(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		cert := log.Issue(host)
		peer := newSlot(log.Staple(cert, carrier))
		client, server := newVerifier(t, log, verifier.Config{}).TLSConfig(clientConfig(log)), peer.serverConfig(log, version)
		wantHandshake(t, client, server, full)
		for range 3 { // each renews the ticket
			log.Advance(time.Hour)
			wantHandshake(t, client, server, resumed)
		}

		// Not so close to the end that the staple could age out during the handshake.
		log.Advance(time.Hour - 50*time.Second)
		peer.set(log.Staple(cert, carrier))
		wantHandshake(t, client, server, full)
		wantHandshake(t, client, server, resumed)

		log.Advance(aged)
		peer.set(log.Staple(cert, carrier))
		wantHandshake(t, client, server, full)

		log.Revoke(cert)
		log.Advance(aged)
		_, err := connect(client, server)
		wantErr(t, err, verifier.ErrTooOld)
	})
}

func TestServerChangesCertificate(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		old, renewed := log.Issue(host), log.Issue(host)
		peer := newSlot(log.Staple(old, carrier))
		v := newVerifier(t, log, verifier.Config{})
		client, server := v.TLSConfig(clientConfig(log)), peer.serverConfig(log, version)
		first := must(v.Check(wantHandshake(t, client, server, full)))

		log.Advance(time.Hour)
		peer.set(log.Staple(renewed, carrier))
		if verdict, err := v.Check(wantHandshake(t, client, server, resumed)); err != nil || !verdict.ValidUntil.Equal(first.ValidUntil) {
			t.Fatalf("the old session holds until %v, want %v; error: %v", verdict.ValidUntil, first.ValidUntil, err)
		}
		log.Advance(validFor - time.Hour)
		if cs := wantHandshake(t, client, server, full); !cs.PeerCertificates[0].Equal(renewed.Leaf) {
			t.Error("still on the old certificate")
		}
	})
}

// A cache that another configuration filled, or that was read from disk, is judged all the same.
func TestSharedSessionCache(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		cert := log.Issue(host)
		peer := newSlot(cert)
		base, server := clientConfig(log), peer.serverConfig(log, version)
		wantHandshake(t, base, server, full)
		peer.set(log.Staple(cert, carrier))
		wantHandshake(t, newVerifier(t, log, verifier.Config{}).TLSConfig(base), server, full)
		wantHandshake(t, newVerifier(t, log, verifier.Config{}).TLSConfig(base), server, resumed)
	})
}

func TestBareVerifyConnectionRefusesAnAgedSession(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Issue(host)
	peer := newSlot(log.Staple(cert, x509ext.X509))
	client, server := clientConfig(log), peer.serverConfig(log, tls.VersionTLS13)
	client.VerifyConnection = newVerifier(t, log, verifier.Config{}).VerifyConnection
	wantHandshake(t, client, server, full)
	log.Advance(aged)
	peer.set(log.Staple(cert, x509ext.X509))
	_, err := connect(client, server)
	wantErr(t, err, verifier.ErrTooOld)
}

func TestCallersCallbacksSurvive(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	server := newSlot(log.Staple(log.Issue(host), x509ext.X509)).serverConfig(log, tls.VersionTLS13)
	v := newVerifier(t, log, verifier.Config{ReportOnly: true, Report: func(verifier.Failure) {}})
	pinned := errors.New("not the pinned key")
	for _, base := range []*tls.Config{
		{RootCAs: log.Roots(), ServerName: host, VerifyConnection: func(tls.ConnectionState) error { return pinned }},
		{RootCAs: log.Roots(), ServerName: host, VerifyPeerCertificate: func([][]byte, [][]*x509.Certificate) error { return pinned }},
	} {
		if _, err := connect(v.TLSConfig(base), server); !errors.Is(err, pinned) {
			t.Errorf("got %v", err)
		}
	}
	base := clientConfig(log)
	cache := base.ClientSessionCache
	wantHandshake(t, v.TLSConfig(base), server, full)
	if _, ok := cache.Get(host); !ok || base.VerifyConnection != nil || base.ClientSessionCache != cache {
		t.Error("base was changed, or its cache not used")
	}
}

func mutualConfigs(log *logtest.Log, version uint16, identity *slot) (client, server *tls.Config) {
	client, server = clientConfig(log), newSlot(log.Issue(host)).serverConfig(log, version)
	client.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return identity.cert.Load(), nil }
	server.ClientCAs = log.Roots()
	return client, server
}

func TestClientCertificates(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		// The client picks the name that it asks for, so Hosts must not let it off.
		v := newVerifier(t, log, verifier.Config{Hosts: []string{"elsewhere.example"}})
		cert := log.Issue("spiffe://corp.example/ns/prod/sa/billing")
		identity := newSlot(cert)
		client, base := mutualConfigs(log, version, identity)
		chosen := base.Clone()
		chosen.ClientAuth = tls.RequireAndVerifyClientCert
		perClient := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return chosen, nil }}

		for _, server := range []*tls.Config{v.ServerTLSConfig(base), v.ServerTLSConfig(perClient)} {
			identity.set(cert)
			_, err := connect(client, server)
			wantErr(t, err, verifier.ErrNoStaple)
			_, err = connect(client, v.TLSConfig(chosen))
			wantErr(t, err, verifier.ErrNoStaple)

			identity.set(log.Staple(cert, carrier))
			if version == tls.VersionTLS12 && carrier == x509ext.TLS { // a client cannot send SCTs
				_, err = connect(client, server)
				wantErr(t, err, verifier.ErrNoStaple)
				continue
			}
			wantHandshake(t, client, server, full)
			for range 3 {
				log.Advance(time.Hour)
				wantHandshake(t, client, server, resumed)
			}
			log.Advance(time.Hour)
			identity.set(log.Staple(cert, carrier))
			wantHandshake(t, client, server, full)
			log.Advance(aged)
			_, err = connect(client, server)
			wantErr(t, err, verifier.ErrTooOld)
		}
	})
}

func TestClientAuthDecidesOnAnonymousClients(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{})
	identity := newSlot(tls.Certificate{})
	client, base := mutualConfigs(log, tls.VersionTLS13, identity)
	if _, err := connect(client, v.ServerTLSConfig(base)); err == nil {
		t.Error("by default, a client with no certificate is accepted")
	}
	base.ClientAuth = tls.VerifyClientCertIfGiven
	optional := v.ServerTLSConfig(base)
	wantHandshake(t, client, optional, full)
	wantHandshake(t, client, optional, resumed)

	base.ClientAuth = tls.RequireAnyClientCert
	identity.set(log.Staple(log.Issue("client.example"), x509ext.X509))
	_, err := connect(client, v.ServerTLSConfig(base))
	wantErr(t, err, verifier.ErrNoChain)
}

func TestTenantsWithTheirOwnTicketKeysStayApart(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	names := []string{"a.example", "b.example", "keyless.example"}
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		client, base := mutualConfigs(log, version, newSlot(log.Staple(log.Issue("user.example"), x509ext.X509)))
		base.GetCertificate = nil
		base.Certificates = []tls.Certificate{log.Issue(names...)}
		base.ClientAuth = tls.RequireAndVerifyClientCert
		server := newVerifier(t, log, verifier.Config{}).ServerTLSConfig(&tls.Config{Time: log.Now, GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			tenant := base.Clone()
			if hello.ServerName != "keyless.example" {
				tenant.SetSessionTicketKeys([][32]byte{{hello.ServerName[0]}})
			}
			return tenant, nil
		}})
		for _, from := range names {
			for _, to := range names {
				client.ServerName = from
				client.ClientSessionCache = tls.NewLRUClientSessionCache(0)
				wantHandshake(t, client, server, false)
				session, _ := client.ClientSessionCache.Get(from)
				client.ServerName = to
				client.ClientSessionCache.Put(to, session)
				wantHandshake(t, client, server, from == to)
			}
		}
	}
}
