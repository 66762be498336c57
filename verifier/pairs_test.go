package verifier_test

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func newStapler(t *testing.T, log *logtest.Log) *stapler.Stapler {
	s := must(stapler.New(stapler.Config{Logs: []*proof.Log{log.Identity()}, Now: log.Now, Wait: time.Minute, Logger: slog.New(slog.DiscardHandler)}))
	t.Cleanup(func() { s.Close() })
	return s
}

// A helper is one of the things that a server may do to its configuration.
type helper struct {
	name                   string
	apply                  func(*tls.Config) *tls.Config
	staples, checksClients bool
}

func serverHelpers(t *testing.T, log *logtest.Log) []helper {
	s := newStapler(t, log)
	return []helper{
		{name: "ServerTLSConfig", checksClients: true, apply: newVerifier(t, log, verifier.Config{}).ServerTLSConfig},
		{name: "Stapler.TLSConfig", staples: true, apply: s.TLSConfig},
		{name: "GuardTickets", apply: func(cfg *tls.Config) *tls.Config {
			s.GuardTickets(cfg, 0)
			return cfg
		}},
	}
}

// reloading makes base serve each client with a new clone of itself, as servers do to reload ClientCAs.
func reloading(base *tls.Config) {
	base.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return base.Clone(), nil }
}

func TestEveryPairOfServerHelpers(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	helpers := serverHelpers(t, log)
	identity := log.Issue(host)
	bare := log.Issue("bare.example")
	stapled := log.Staple(log.Issue("stapled.example"), x509ext.X509)
	clientsVerifier := newVerifier(t, log, verifier.Config{})

	try := func(t *testing.T, first, second helper, version uint16, reloads bool) {
		base := &tls.Config{Certificates: []tls.Certificate{identity}, ClientCAs: log.Roots(), MaxVersion: version, NextProtos: []string{"h2"}}
		if reloads {
			reloading(base)
		}
		addr := serveTLS(t, &http.Server{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), TLSConfig: second.apply(first.apply(base))})[len("https://"):]
		get := func(certs ...tls.Certificate) (*tls.ConnectionState, error) {
			return tlstest.Get(addr, &tls.Config{RootCAs: log.Roots(), ServerName: host, Certificates: certs})
		}

		state, err := get(stapled)
		if err != nil || state.Version != version || state.NegotiatedProtocol != "h2" {
			t.Fatalf("a stapled client got %+v, %v", state, err)
		}
		if _, err := clientsVerifier.Check(*state); (err == nil) != (first.staples || second.staples) {
			t.Errorf("the server's own staple: %v", err)
		}
		checks := first.checksClients || second.checksClients
		if _, err := get(); (err != nil) != checks {
			t.Errorf("a client with no certificate: %v", err)
		}
		if _, err := get(bare); (err != nil) != checks {
			t.Errorf("a client with no staple: %v", err)
		}
	}
	for _, first := range helpers {
		for _, second := range helpers {
			for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
				for _, reloads := range []bool{false, true} {
					name := fmt.Sprint(first.name, " then ", second.name, " ", tls.VersionName(version), " reloading ", reloads)
					t.Run(name, func(t *testing.T) { try(t, first, second, version, reloads) })
				}
			}
		}
	}
}

// net/http loads certificate files and adds h2 in a clone of its own.
func TestHelpersKeepWhatTheServerAdds(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	chainFile, keyFile := tlstest.WriteKeyPair(t, log.Issue(host))
	client := &tls.Config{RootCAs: log.Roots(), ServerName: host, Certificates: []tls.Certificate{log.Staple(log.Issue("client.example"), x509ext.X509)}}
	helpers := serverHelpers(t, log)
	for _, first := range helpers {
		for _, second := range helpers {
			if first.staples || second.staples {
				continue // Stapler.TLSConfig needs the certificates
			}
			listener := must(net.Listen("tcp", "127.0.0.1:0"))
			server := &http.Server{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})}
			server.TLSConfig = second.apply(first.apply(&tls.Config{ClientCAs: log.Roots()}))
			go func() { _ = server.ServeTLS(listener, chainFile, keyFile) }()
			if state, err := tlstest.Get(listener.Addr().String(), client); err != nil || state.NegotiatedProtocol != "h2" {
				t.Errorf("%s then %s: no HTTP/2: %v", first.name, second.name, err)
			}
			server.Close()
		}
	}
}

func TestGuardedTicketsUnderServerTLSConfig(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s, v := newStapler(t, log), newVerifier(t, log, verifier.Config{})
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		for _, guardFirst := range []bool{false, true} {
			client, base := mutualConfigs(log, version, newSlot(log.Staple(log.Issue("client.example"), x509ext.X509)))
			base.GetCertificate = s.Wrap(base.GetCertificate)
			if guardFirst {
				s.GuardTickets(base, time.Hour)
			}
			server := v.ServerTLSConfig(base)
			if !guardFirst {
				s.GuardTickets(server, time.Hour)
			}
			wantHandshake(t, client, server, full)
			wantHandshake(t, client, server, resumed)
			log.Advance(2 * time.Hour)
			wantHandshake(t, client, server, full)
		}
	}
}

func TestGuardedTicketsUnderStaplerTLSConfig(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s := newStapler(t, log)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		for _, guardFirst := range []bool{false, true} {
			base := &tls.Config{Certificates: []tls.Certificate{log.Issue(host)}, MaxVersion: version, Time: log.Now}
			if guardFirst {
				s.GuardTickets(base, 0)
			}
			server := s.TLSConfig(base)
			if !guardFirst {
				s.GuardTickets(server, 0)
			}
			client := clientConfig(log)
			wantHandshake(t, client, server, full)
			wantHandshake(t, client, server, resumed)
		}
	}
}

// With no ClientCAs, client certificates are checked against the system's roots.
func TestGuardTicketsKeepsClientAuthWithoutClientCAs(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	base := &tls.Config{Certificates: []tls.Certificate{log.Issue(host)}}
	newStapler(t, log).GuardTickets(base, 0)
	if _, err := connect(clientConfig(log), newVerifier(t, log, verifier.Config{}).ServerTLSConfig(base)); err == nil {
		t.Error("a client with no certificate got in")
	}
}

func TestChosenConfigurationWithoutClientCAsStaysPublic(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	public := &tls.Config{Certificates: []tls.Certificate{log.Issue(host)}}
	base := &tls.Config{ClientCAs: log.Roots(), GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return public, nil }}
	wantHandshake(t, clientConfig(log), newVerifier(t, log, verifier.Config{}).ServerTLSConfig(base), full)
}

func TestClientHelpersInBothOrders(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	s, v := newStapler(t, log), newVerifier(t, log, verifier.Config{})
	cert := log.Issue(host)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		base := clientConfig(log)
		base.ClientSessionCache = nil
		base.Certificates = []tls.Certificate{log.Issue("client.example")}
		for _, client := range []*tls.Config{s.TLSConfig(v.TLSConfig(base)), v.TLSConfig(s.TLSConfig(base))} {
			identity := newSlot(log.Staple(cert, x509ext.X509))
			server := identity.serverConfig(log, version)
			server.ClientCAs = log.Roots()
			wantHandshake(t, client, v.ServerTLSConfig(server), full)
			identity.set(cert)
			_, err := connect(client, v.ServerTLSConfig(server))
			wantErr(t, err, verifier.ErrNoStaple)
		}
	}
}
