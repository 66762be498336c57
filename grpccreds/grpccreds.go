// Package grpccreds has gRPC transport credentials under which a peer must prove that its
// certificate is current, and under which a connection ends when that no longer holds.
//
// They refuse handshakes as [verifier.Verifier.TLSConfig] and [verifier.Verifier.ServerTLSConfig]
// do, and watch each connection as [verifier.Verifier.Watch] does, whatever Config.Disconnect says. Set
// Config.FollowRevocations: a revocation then ends a connection at once, streams included, and a
// healthy connection outlives the staple in its handshake.
//
// In all else they are those of [credentials.NewTLS], and a peer's AuthInfo is a [credentials.TLSInfo].
package grpccreds

import (
	"context"
	"crypto/tls"
	"net"

	"google.golang.org/grpc/credentials"

	"github.com/ctstaple/ctstaple/verifier"
)

// NewClient returns credentials for grpc.WithTransportCredentials. base may be nil.
//
// The calls on a connection that is ended fail with codes.Unavailable, and their message has the
// reason. gRPC then dials again, so later calls succeed once a server has a current certificate.
func NewClient(v *verifier.Verifier, base *tls.Config) credentials.TransportCredentials {
	return &watching{TransportCredentials: credentials.NewTLS(v.TLSConfig(base)), verifier: v}
}

// NewServer returns credentials for grpc.Creds. base.ClientAuth decides whether a client needs a
// certificate at all, and by default it does.
//
// When a connection is ended, the contexts of its calls are cancelled.
func NewServer(v *verifier.Verifier, base *tls.Config) credentials.TransportCredentials {
	creds := credentials.NewTLS(v.ServerTLSConfig(base))
	if disconnects(v) {
		return creds // a second watch would report each cut again
	}
	return &watching{TransportCredentials: creds, verifier: v}
}

// disconnects reports whether ServerTLSConfig itself watches connections, for which it adds a callback.
func disconnects(v *verifier.Verifier) bool { return v.ServerTLSConfig(nil).GetConfigForClient != nil }

// watching is TLS credentials whose connections are watched.
type watching struct {
	credentials.TransportCredentials
	verifier *verifier.Verifier
}

func (w *watching) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	secure, info, err := w.TransportCredentials.ClientHandshake(ctx, authority, raw)
	if err != nil {
		return nil, nil, err
	}
	state := info.(credentials.TLSInfo).State
	if !w.verifier.Enforces(state.ServerName) {
		return secure, info, nil
	}
	return watch(w.verifier, raw, secure, state), info, nil
}

func (w *watching) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	secure, info, err := w.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	return watch(w.verifier, raw, secure, info.(credentials.TLSInfo).State), info, nil
}

func (w *watching) Clone() credentials.TransportCredentials {
	return &watching{TransportCredentials: w.TransportCredentials.Clone(), verifier: w.verifier}
}
