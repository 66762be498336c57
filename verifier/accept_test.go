package verifier_test

import (
	"crypto/tls"
	"net"
	"testing"

	"github.com/quic-go/quic-go"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// quic-go shows the callbacks a stand-in for a connection, whose Close does nothing.
func TestDisconnectReportsNoCutOfQUIC(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	var reported failures
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true, Disconnect: true, Report: reported.report})
	protocols := []string{"test"}
	server := v.ServerTLSConfig(&tls.Config{Certificates: []tls.Certificate{log.Issue(host)}, ClientCAs: log.Roots(), NextProtos: protocols})
	listener := must(quic.ListenAddr("127.0.0.1:0", server, nil))
	defer listener.Close()

	cert := log.Staple(log.Issue("client.example"), x509ext.X509)
	client := &tls.Config{Certificates: []tls.Certificate{cert}, RootCAs: log.Roots(), ServerName: host, NextProtos: protocols}
	must(quic.DialAddr(t.Context(), listener.Addr().String(), client, nil))
	accepted := must(listener.Accept(t.Context()))
	ended := make(ending, 1)
	v.Watch(accepted.ConnectionState().TLS, func(reason error) { ended <- reason })

	log.Revoke(cert)
	wantReason(t, ended.await(t), verifier.ErrRevoked)
	ended.wantOpen(t)
	if got := reported.all(); len(got) != 1 {
		t.Errorf("only Watch ended the connection, but the reports are %v", got)
	}
}

// An overUDP stands for a stream that a library such as KCP carries in datagrams.
type overUDP struct{ net.Conn }

func (overUDP) LocalAddr() net.Addr { return new(net.UDPAddr) }

func TestDisconnectEndsTLSOverUDP(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{FollowRevocations: true, Disconnect: true})
	cert := log.Staple(log.Issue("client.example"), x509ext.X509)
	near, far := net.Pipe()
	defer near.Close()
	client := tls.Client(near, &tls.Config{Certificates: []tls.Certificate{cert}, RootCAs: log.Roots(), ServerName: host})
	ended := make(ending, 1)
	go func() {
		_, err := client.Read(make([]byte, 1))
		ended <- err
	}()
	server := tls.Server(overUDP{far}, v.ServerTLSConfig(&tls.Config{Certificates: []tls.Certificate{log.Issue(host)}, ClientCAs: log.Roots()}))
	defer server.Close()
	if err := server.Handshake(); err != nil {
		t.Fatal(err)
	}

	ended.wantOpen(t)
	log.Revoke(cert)
	if ended.await(t) == nil {
		t.Error("the read did not fail")
	}
}
