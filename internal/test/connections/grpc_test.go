package connections

import (
	"crypto/tls"
	"net"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
)

func TestGRPC(t *testing.T) {
	eachSide(t, func(w world, inClient bool, cert tls.Certificate) {
		listener := must(net.Listen("tcp", loopback+":0"))
		var server *grpc.Server
		var conn *grpc.ClientConn
		if inClient {
			server = grpc.NewServer(grpc.Creds(credentials.NewTLS(w.config(cert))))
			conn = must(dialGRPC(w.v, listener.Addr().String(), w.config()))
		} else {
			server = newGRPCServer(w.v, w.config(w.Issue(loopback)))
			conn = must(grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(credentials.NewTLS(w.config(cert)))))
		}
		defer conn.Close()
		defer server.Stop()
		statuses := health.NewServer()
		grpc_health_v1.RegisterHealthServer(server, statuses)
		go func() { _ = server.Serve(listener) }() // until Stop

		stream := must(grpc_health_v1.NewHealthClient(conn).Watch(w.ctx, new(grpc_health_v1.HealthCheckRequest)))
		last := must(stream.Recv())
		receive := func() (err error) {
			last, err = stream.Recv()
			return err
		}
		_ = w.outliveThenRevoke(session{wait: receive, echo: func() error {
			if last.Status == grpc_health_v1.HealthCheckResponse_SERVING {
				statuses.Shutdown()
			} else {
				statuses.Resume()
			}
			return receive()
		}}, cert)
	})
}
