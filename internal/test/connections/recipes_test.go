package connections

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"google.golang.org/grpc"

	"github.com/ctstaple/ctstaple/grpccreds"
	"github.com/ctstaple/ctstaple/verifier"
)

func dialGRPC(v *verifier.Verifier, target string, base *tls.Config) (*grpc.ClientConn, error) {
	return grpc.NewClient(target, grpc.WithTransportCredentials(grpccreds.NewClient(v, base)))
}

func newGRPCServer(v *verifier.Verifier, base *tls.Config) *grpc.Server {
	return grpc.NewServer(grpc.Creds(grpccreds.NewServer(v, base)))
}

func watchQUIC(v *verifier.Verifier, conn *quic.Conn) {
	stop := v.Watch(conn.ConnectionState().TLS, func(reason error) {
		_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeGeneralProtocolError), reason.Error())
	})
	context.AfterFunc(conn.Context(), stop)
}

func newHTTP3Transport(v *verifier.Verifier, base *tls.Config) *http3.Transport {
	return &http3.Transport{
		TLSClientConfig: v.TLSConfig(base),
		Dial: func(ctx context.Context, addr string, tlsConfig *tls.Config, config *quic.Config) (*quic.Conn, error) {
			conn, err := quic.DialAddr(ctx, addr, tlsConfig, config) // not DialAddrEarly: Watch needs the whole handshake
			if err == nil && v.Enforces(conn.ConnectionState().TLS.ServerName) {
				watchQUIC(v, conn)
			}
			return conn, err
		},
	}
}

func listenHTTP3(v *verifier.Verifier, addr string, base *tls.Config, handler http.Handler) (*http3.Server, *quic.Listener, error) {
	server := &http3.Server{
		Handler: handler,
		ConnContext: func(ctx context.Context, conn *quic.Conn) context.Context {
			watchQUIC(v, conn)
			return ctx
		},
	}
	listener, err := quic.ListenAddr(addr, http3.ConfigureTLSConfig(v.ServerTLSConfig(base)), nil)
	return server, listener, err
}

func enforceOnPostgres(v *verifier.Verifier, config *pgconn.Config) error {
	attempts := []*tls.Config{config.TLSConfig}
	for _, fallback := range config.Fallbacks {
		attempts = append(attempts, fallback.TLSConfig)
	}
	for _, attempt := range attempts {
		if attempt == nil {
			return errors.New("pgx could connect in plaintext: set sslmode to verify-full or verify-ca")
		}
		attempt.VerifyConnection = v.VerifyConnection
	}

	config.AfterConnect = func(_ context.Context, pg *pgconn.PgConn) error {
		conn := pg.Conn().(*tls.Conn)
		if !v.Enforces(conn.ConnectionState().ServerName) {
			return nil
		}
		stop := v.Watch(conn.ConnectionState(), func(error) { conn.NetConn().Close() })
		go func() {
			<-pg.CleanupDone()
			stop()
		}()
		return nil
	}
	return nil
}

func chainsTo(roots *x509.CertPool) func([]*x509.Certificate) ([][]*x509.Certificate, error) {
	return func(sent []*x509.Certificate) ([][]*x509.Certificate, error) {
		options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
		for _, cert := range sent[1:] {
			options.Intermediates.AddCert(cert)
		}
		return sent[0].Verify(options)
	}
}
