package caddyplugin

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"runtime"
	"weak"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/ctstaple/ctstaple/verifier"
)

// tlsConnKey finds a connection's *tls.Conn in the context of its handshake.
type tlsConnKey struct{}

var errHiddenConn = errors.New("disconnect could not end this connection, because a listener wrapper hides it; put tls last in listener_wrappers")

// watchClients has the verifier watch each connection of the TLS policy that ctx is provisioning.
//
// Caddy shows a client verifier only certificates. But the HTTP server lets a module put the
// connection in the handshake's context, and the policy's GetCertificate is given that context.
func watchClients(ctx caddy.Context, v *onDemand[*verifier.Verifier]) error {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok {
		return errors.New("disconnect works only in a server of the http app")
	}
	policy := policyInProgress(server)
	if policy == nil {
		return errors.New("disconnect cannot find its TLS connection policy in this version of Caddy")
	}
	if err := hookHTTP3(server); err != nil {
		return err
	}

	server.RegisterConnContext(func(ctx context.Context, conn net.Conn) context.Context {
		if ctx.Value(tlsConnKey{}) != nil { // another site's verifier has been here
			return ctx
		}
		return context.WithValue(ctx, tlsConnKey{}, conn)
	})
	logger := ctx.Slogger()
	return wrapPolicies(caddytls.ConnectionPolicies{policy}, func(get getCertificate) getCertificate {
		return func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			handshake := hello.Context()
			if handshake == nil || isQUIC(hello) { // with no context, a module is only looking a certificate up
				return get(hello)
			}
			conn, ok := handshake.Value(tlsConnKey{}).(*tls.Conn)
			if !ok {
				logger.Error("a handshake is refused", "error", errHiddenConn) // Caddy logs those only when debugging
				return nil, errHiddenConn
			}
			context.AfterFunc(handshake, func() { watchTCP(v, conn) })
			return get(hello)
		}
	})
}

// policyInProgress returns the policy whose verifiers are being loaded, or nil. Caddy takes a server's
// policies in order, builds each one's TLSConfig, and then loads its verifiers and drops their JSON.
func policyInProgress(server *caddyhttp.Server) *caddytls.ConnectionPolicy {
	for _, policy := range server.TLSConnPolicies {
		if auth := policy.ClientAuthentication; policy.TLSConfig != nil && auth != nil && len(auth.VerifiersRaw) > 0 {
			return policy
		}
	}
	return nil
}

func isQUIC(hello *tls.ClientHelloInfo) bool { return hello.Conn.LocalAddr().Network() == "udp" }

// watchTCP watches a connection whose handshake has ended. Nothing tells when a hijacked connection
// closes, so the watch lasts until conn is garbage collected, and must not refer to it.
func watchTCP(v *onDemand[*verifier.Verifier], conn *tls.Conn) {
	state := conn.ConnectionState()
	if !state.HandshakeComplete || len(state.PeerCertificates) == 0 {
		return
	}
	weakConn := weak.Make(conn)
	stop := watch(v, state, func(error) {
		if conn := weakConn.Value(); conn != nil {
			_ = conn.NetConn().Close() // with no closing alert, which could block
		}
	})
	runtime.AddCleanup(conn, func(stop func()) { stop() }, stop)
}

// watch is Verifier.Watch, and keeps the verifier running until stop is called, even past a reload.
func watch(shared *onDemand[*verifier.Verifier], state tls.ConnectionState, end func(error)) (stop func()) {
	v, done, err := shared.use()
	if err != nil {
		end(err)
		return func() {}
	}
	// This is what the handshake was judged on. The whole state may also refer to the connection.
	judged := tls.ConnectionState{HandshakeComplete: true, PeerCertificates: state.PeerCertificates, VerifiedChains: state.VerifiedChains}
	stopWatching := v.Watch(judged, end)
	return func() {
		stopWatching()
		done()
	}
}
