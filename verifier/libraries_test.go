package verifier_test

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// refreshThenAge takes a server through its life. call makes a new connection each time.
func refreshThenAge(t *testing.T, log *logtest.Log, server *slot, carrier x509ext.Carrier, call func() (didResume bool, err error)) {
	refused := func(want error) {
		t.Helper()
		// gRPC keeps only the text of an error.
		if _, err := call(); err == nil || !strings.Contains(err.Error(), want.Error()) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}
	cert := *server.cert.Load()
	refused(verifier.ErrNoStaple)
	for range 2 {
		server.set(log.Staple(cert, carrier))
		if didResume, err := call(); err != nil || didResume {
			t.Fatalf("resumed: %v; error: %v", didResume, err)
		}
		tlstest.Eventually(t, "a resumed connection", func() bool {
			didResume, err := call()
			wantErr(t, err)
			return didResume
		})
		log.Advance(aged)
	}
	refused(verifier.ErrTooOld)
}

func TestGRPC(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		identity := newSlot(log.Issue(host))
		server := grpc.NewServer(grpc.Creds(credentials.NewTLS(identity.serverConfig(log, version))))
		grpc_health_v1.RegisterHealthServer(server, health.NewServer())
		listener := must(net.Listen("tcp", "127.0.0.1:0"))
		go func() { _ = server.Serve(listener) }()
		defer server.Stop()

		v := newVerifier(t, log, verifier.Config{})
		creds := grpc.WithTransportCredentials(credentials.NewTLS(v.TLSConfig(clientConfig(log))))
		refreshThenAge(t, log, identity, carrier, func() (bool, error) {
			conn := must(grpc.NewClient("passthrough:///"+listener.Addr().String(), creds))
			defer conn.Close()
			var p peer.Peer
			if _, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{}, grpc.Peer(&p)); err != nil {
				return false, err
			}
			cs := p.AuthInfo.(credentials.TLSInfo).State
			verdict, err := v.Check(cs)
			if left := verdict.ValidUntil.Sub(log.Now()); left > validFor || left < validFor-10*time.Minute {
				t.Errorf("the proof holds for %v", left)
			}
			return cs.DidResume, err
		})
	})
}

// dialWholeHandshake offers 0-RTT, as http3's own dialer does, but returns only after the handshake.
// A stream opened sooner races inside quic-go with the server's transport parameters:
// https://github.com/quic-go/quic-go/issues/4303.
func dialWholeHandshake(ctx context.Context, addr string, tlsConfig *tls.Config, config *quic.Config) (*quic.Conn, error) {
	conn, err := quic.DialAddrEarly(ctx, addr, tlsConfig, config)
	if err != nil {
		return nil, err
	}

	select {
	case <-conn.HandshakeComplete():
		return conn, nil
	case <-conn.Context().Done():
		return nil, context.Cause(conn.Context())
	}
}

func TestHTTP3(t *testing.T) {
	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		t.Run(carrier.String(), func(t *testing.T) {
			log := logtest.New(t, logtest.Config{})
			s := &site{slot: newSlot(log.Issue(host))}
			socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
			defer socket.Close()
			server := &http3.Server{Handler: s, TLSConfig: s.serverConfig(log, tls.VersionTLS13)}
			go func() { _ = server.Serve(socket) }()
			defer server.Close()

			cfg := newVerifier(t, log, verifier.Config{}).TLSConfig(clientConfig(log))
			var answered int64
			refreshThenAge(t, log, s.slot, carrier, func() (bool, error) {
				transport := &http3.Transport{TLSClientConfig: cfg, Dial: dialWholeHandshake}
				defer transport.Close()
				got, err := echo(&http.Client{Transport: transport}, "https://"+socket.LocalAddr().String(), nil)
				if err == nil && got.major == 3 {
					answered++
				}
				return got.resumed, err
			})
			wantCount(t, "requests", &s.requests, answered)
		})
	}
}
