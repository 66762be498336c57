// Package acmetest runs Pebble, Let's Encrypt's ACME server for tests, in the test's own process.
//
// It validates challenges for real, but always at 127.0.0.1: its resolver knows no other address.
package acmetest

import (
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http/httptest"
	"net/netip"
	"testing"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
	"github.com/miekg/dns"
)

// A Server is a running ACME CA.
type Server struct {
	Directory string            // its URL
	Root      *x509.Certificate // of the certificates that it issues
	TLSRoot   *x509.Certificate // of its own HTTPS endpoint
	Port      int               // where it looks for the answers to challenges
}

// New starts a CA that validates TLS-ALPN challenges at the port of challengeAddr. It sets
// environment variables, so the test cannot be parallel.
func New(tb testing.TB, challengeAddr string) *Server {
	tb.Helper()
	addr, err := netip.ParseAddrPort(challengeAddr)
	if err != nil {
		tb.Fatal(err)
	}
	port := int(addr.Port())
	tb.Setenv("PEBBLE_VA_NOSLEEP", "1")
	tb.Setenv("PEBBLE_WFE_NONCEREJECT", "0")
	tb.Setenv("PEBBLE_AUTHZREUSE", "0")

	quiet := log.New(io.Discard, "", 0)
	store := db.NewMemoryStore()
	authority := ca.New(quiet, store, "", "ecdsa", 0, 1, map[string]ca.Profile{"default": {}})
	validator := va.New(quiet, port, port, false, resolver(tb), store)
	front := wfe.New(quiet, store, validator, authority, []string{"pebble.example"}, false, false, 0, 0)
	server := httptest.NewTLSServer(front.Handler())
	tb.Cleanup(server.Close)
	return &Server{Directory: server.URL + wfe.DirectoryPath, Root: authority.GetRootCert(0).Cert, TLSRoot: server.Certificate(), Port: port}
}

func resolver(tb testing.TB) (addr string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	started := make(chan struct{})
	server := &dns.Server{Listener: listener, Handler: dns.HandlerFunc(answerLoopback), NotifyStartedFunc: func() { close(started) }}
	go server.ActivateAndServe() //nolint:errcheck // a failure shows as a failed challenge
	<-started
	tb.Cleanup(func() { _ = server.Shutdown() })
	return listener.Addr().String()
}

func answerLoopback(w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	for _, q := range query.Question {
		if q.Qtype == dns.TypeA {
			reply.Answer = append(reply.Answer, &dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.IPv4(127, 0, 0, 1)})
		}
	}
	_ = w.WriteMsg(reply)
}
