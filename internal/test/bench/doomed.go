package main

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// A doomedServer is a TLS server with a stapled certificate that is going to be revoked.
type doomedServer struct {
	ctx            context.Context
	log            *proof.Log
	cert           *tls.Certificate
	chain          []*x509.Certificate
	server, client *tls.Config
}

func newDoomedServer(ctx context.Context, ca *issuer, log *proof.Log) *doomedServer {
	plain := ca.issue()
	s := must(stapler.New(stapler.Config{Logs: []*proof.Log{log}, Wait: time.Minute}))
	defer s.Close()
	get := s.WrapClient(func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &plain, nil })
	cert := must(get(new(tls.CertificateRequestInfo)))
	return &doomedServer{
		ctx: ctx, log: log, cert: cert, chain: []*x509.Certificate{plain.Leaf, ca.Intermediate},
		server: &tls.Config{Certificates: []tls.Certificate{*cert}, SessionTicketsDisabled: true},
		client: &tls.Config{RootCAs: ca.Pool(), ServerName: plain.Leaf.DNSNames[len(plain.Leaf.DNSNames)-1]},
	}
}

// connect makes a connection that v has accepted and watches, and returns the server's end of it.
func (s *doomedServer) connect(v *verifier.Verifier, pair func() (net.Conn, net.Conn)) net.Conn {
	near, far := pair()
	server := tls.Server(far, s.server)
	served := make(chan error, 1)
	go func() { served <- server.Handshake() }()
	client := tls.Client(near, v.TLSConfig(s.client))
	check(client.Handshake())
	check(<-served)
	v.Watch(client.ConnectionState(), func(error) { near.Close() })
	return far
}

// revoke returns when the request was sent, and when the log's answer had been verified.
func (s *doomedServer) revoke() (sent, answered time.Time) {
	id := must(proof.NewCertID(s.chain[0], s.chain[1]))
	request := must(proof.SignRevocation(s.cert.PrivateKey.(crypto.Signer), id, proof.Withdrawn))
	client := logclient.New(s.log, logclient.Config{})
	must(client.Identify(s.ctx, s.chain)) // fetches the roots ahead
	sent = time.Now()
	must(client.Revoke(s.ctx, s.chain, request))
	return sent, time.Now()
}

// socketPair returns the two ends of a TCP connection on loopback.
func socketPair() (net.Conn, net.Conn) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	return must(net.Dial("tcp", l.Addr().String())), must(l.Accept())
}

// awaitEnd tells when the peer has closed conn.
func awaitEnd(conn net.Conn) <-chan time.Time {
	end := make(chan time.Time, 1)
	check(conn.SetReadDeadline(time.Now().Add(5 * time.Minute)))
	go func() {
		defer conn.Close()
		_, _ = io.Copy(io.Discard, conn) // a timeout shows in the figures
		end <- time.Now()
	}()
	return end
}
