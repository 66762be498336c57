package grpccreds_test

import (
	"context"
	"crypto/tls"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"weak"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/ctstaple/ctstaple/grpccreds"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

const host = "api.example.com"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A world is a log, and a verifier that follows it.
type world struct {
	*logtest.Log
	t *testing.T
	v *verifier.Verifier
}

func newWorld(t *testing.T, cfg verifier.Config) world {
	log := logtest.New(t, logtest.Config{})
	cfg.Logs = []*proof.Log{log.Identity()}
	cfg.Now = log.Now
	cfg.FollowRevocations = true
	v := must(verifier.New(cfg))
	t.Cleanup(func() { v.Close() })
	return world{Log: log, t: t, v: v}
}

func (w world) stapled(name string) tls.Certificate { return w.Staple(w.Issue(name), x509ext.X509) }

func (w world) config(certs ...tls.Certificate) *tls.Config {
	return &tls.Config{Certificates: certs, RootCAs: w.Roots(), ClientCAs: w.Roots(), Time: w.Now}
}

// settle returns once the verifier has heard all that the log has said so far.
func (w world) settle() {
	w.t.Helper()
	cert := w.stapled(host)
	client := w.config()
	client.ServerName = host
	state := must(tlstest.Handshake(w.t, client, w.config(cert)))
	w.Revoke(cert)
	tlstest.Eventually(w.t, "the verifier to hear the log", func() bool {
		_, err := w.v.Check(state)
		return err != nil
	})
}

// age lets the first staples expire, in steps that the feed keeps up with.
func (w world) age() {
	for range 3 {
		w.Advance(2 * time.Hour)
		w.settle()
	}
}

// An echoServer answers each message of a stream.
type echoServer struct {
	grpc_testing.UnimplementedTestServiceServer
	addr    string
	streams atomic.Int32 // under way
}

func (s *echoServer) FullDuplexCall(stream grpc_testing.TestService_FullDuplexCallServer) error {
	s.streams.Add(1)
	defer s.streams.Add(-1)
	for {
		if _, err := stream.Recv(); err != nil {
			return err
		}
		if err := stream.Send(new(grpc_testing.StreamingOutputCallResponse)); err != nil {
			return err
		}
	}
}

func (w world) serve(creds credentials.TransportCredentials) *echoServer {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	echo := &echoServer{addr: listener.Addr().String()}
	server := grpc.NewServer(grpc.Creds(creds))
	grpc_testing.RegisterTestServiceServer(server, echo)
	go func() { _ = server.Serve(listener) }() // until Stop
	w.t.Cleanup(server.Stop)
	return echo
}

func (w world) dial(server *echoServer, creds credentials.TransportCredentials) *grpc.ClientConn {
	quickly := grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1, MaxDelay: time.Second}, MinConnectTimeout: time.Minute}
	options := []grpc.DialOption{grpc.WithTransportCredentials(creds), grpc.WithAuthority(host), grpc.WithConnectParams(quickly)}
	conn := must(grpc.NewClient("passthrough:///"+server.addr, options...))
	w.t.Cleanup(func() { conn.Close() })
	return conn
}

type stream struct {
	grpc_testing.TestService_FullDuplexCallClient
}

func (w world) open(conn *grpc.ClientConn) (stream, error) {
	ctx, cancel := context.WithTimeout(w.t.Context(), time.Minute)
	w.t.Cleanup(cancel)
	call, err := grpc_testing.NewTestServiceClient(conn).FullDuplexCall(ctx)
	if err != nil {
		return stream{}, err
	}
	return stream{call}, stream{call}.echo()
}

func (s stream) echo() error {
	_ = s.Send(new(grpc_testing.StreamingOutputCallRequest)) // Recv has the status
	return s.wait()
}

func (s stream) wait() error {
	_, err := s.Recv()
	return err
}

func wantAlive(t *testing.T, streams ...stream) {
	t.Helper()
	for i, s := range streams {
		if err := s.echo(); err != nil {
			t.Fatalf("stream %d: %v", i, err)
		}
	}
}

// wantUnavailable looks for text, since gRPC keeps only that of an error.
func wantUnavailable(t *testing.T, err error, text string) {
	t.Helper()
	if status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want Unavailable with %q", err, text)
	}
}

func TestClientEndsTheStreamsOfARevokedServer(t *testing.T) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		w := newWorld(t, verifier.Config{})
		var served atomic.Pointer[tls.Certificate]
		served.Store(new(w.stapled(host)))
		server := w.serve(credentials.NewTLS(&tls.Config{
			MaxVersion:     version,
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return served.Load(), nil },
		}))
		creds := grpccreds.NewClient(w.v, w.config())
		conn := w.dial(server, creds.Clone())
		toRevoke := must(w.open(conn))
		healthy := must(w.open(w.dial(w.serve(credentials.NewTLS(w.config(w.stapled(host)))), creds)))
		if p, _ := peer.FromContext(healthy.Context()); p.AuthInfo.(credentials.TLSInfo).State.ServerName != host {
			t.Errorf("the peer is %v", p)
		}

		w.age()
		wantAlive(t, toRevoke, healthy)
		w.Revoke(*served.Load())
		wantUnavailable(t, toRevoke.wait(), verifier.ErrRevoked.Error())
		wantAlive(t, healthy)
		_, err := w.open(conn)
		wantUnavailable(t, err, "")

		served.Store(new(w.stapled(host)))
		tlstest.Eventually(t, "a call to the new certificate", func() bool {
			_, err := w.open(conn)
			return err == nil
		})
	}
}

func TestServerEndsTheStreamsOfARevokedClient(t *testing.T) {
	for name, cfg := range map[string]verifier.Config{
		"stapled": {}, "with Disconnect": {Disconnect: true}, "fetched": {Fetch: true, Submit: true},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, cfg)
			base := w.config(w.Issue(host))
			base.ClientAuth = tls.VerifyClientCertIfGiven
			server := w.serve(grpccreds.NewServer(w.v, base))
			call := func(certs ...tls.Certificate) (stream, error) {
				return w.open(w.dial(server, credentials.NewTLS(w.config(certs...))))
			}
			cert := w.Issue("spiffe://example.org/billing")
			if !cfg.Fetch {
				_, err := call(cert)
				wantUnavailable(t, err, "")
				cert = w.Staple(cert, x509ext.X509)
			}
			toRevoke := must(call(cert))
			healthy := must(call(w.stapled("spiffe://example.org/search")))
			anonymous := must(call())

			w.age()
			wantAlive(t, toRevoke, healthy, anonymous)
			w.Revoke(cert)
			wantUnavailable(t, toRevoke.wait(), "")
			tlstest.Eventually(t, "the handler to return", func() bool { return server.streams.Load() == 2 })
			wantAlive(t, healthy, anonymous)
			_, err := call(cert)
			wantUnavailable(t, err, "")
		})
	}
}

func TestServerReportsACutOnce(t *testing.T) {
	for name, cfg := range map[string]verifier.Config{
		"plain": {}, "with Disconnect": {Disconnect: true}, "report only": {Disconnect: true, ReportOnly: true},
	} {
		t.Run(name, func(t *testing.T) {
			var reports atomic.Int32
			cfg.Report = func(verifier.Failure) { reports.Add(1) }
			w := newWorld(t, cfg)
			server := w.serve(grpccreds.NewServer(w.v, w.config(w.Issue(host))).Clone())
			cert := w.stapled("spiffe://example.org/billing")
			s := must(w.open(w.dial(server, credentials.NewTLS(w.config(cert)))))
			runtime.GC() // must not end the watch

			w.Revoke(cert)
			tlstest.Eventually(t, "a report", func() bool { return reports.Load() > 0 })
			w.settle()
			if err := s.echo(); (err == nil) != cfg.ReportOnly {
				t.Errorf("the stream's error is %v", err)
			}
			if n := reports.Load(); n != 1 {
				t.Errorf("%d reports", n)
			}
		})
	}
}

func TestServerDemandsACertificateByDefault(t *testing.T) {
	w := newWorld(t, verifier.Config{})
	server := w.serve(grpccreds.NewServer(w.v, w.config(w.Issue(host))))
	_, err := w.open(w.dial(server, credentials.NewTLS(w.config())))
	wantUnavailable(t, err, "")
}

func TestWhatIsNotEnforcedIsNotEnded(t *testing.T) {
	for name, cfg := range map[string]verifier.Config{
		"exempt host": {Hosts: []string{"example.org"}},
		"report only": {ReportOnly: true, Report: func(verifier.Failure) {}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, cfg)
			cert := w.Issue(host)
			s := must(w.open(w.dial(w.serve(credentials.NewTLS(w.config(cert))), grpccreds.NewClient(w.v, w.config()))))
			w.Revoke(cert)
			w.age()
			wantAlive(t, s)
		})
	}
}

func TestNothingIsKeptOfAClosedConnection(t *testing.T) {
	w := newWorld(t, verifier.Config{})
	server := w.serve(credentials.NewTLS(w.config(w.stapled(host))))
	raw := must(net.Dial("tcp", server.addr)).(*net.TCPConn)
	socket := weak.Make(raw)
	conn, _, err := grpccreds.NewClient(w.v, w.config()).ClientHandshake(t.Context(), host, raw)
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
	tlstest.Eventually(t, "the socket to be collected", func() bool {
		runtime.GC()
		return socket.Value() == nil
	})
}
