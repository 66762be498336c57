package caddyplugin

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"runtime"
	"sync"
	"weak"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
)

// tlsConnKey finds a connection's *tls.Conn in the context of its handshake.
type tlsConnKey struct{}

var errHiddenConn = errors.New("disconnect could not end this connection, because a listener wrapper hides it; put tls last in listener_wrappers")

// watchClients has each connection watched that the TLS policy in provisioning admits.
//
// Caddy shows a client verifier only certificates. But the HTTP server lets a module put the
// connection in the handshake's context, and the policy's GetCertificate is given that context.
func watchClients(ctx caddy.Context) error {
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
	conns := new(tcpConns)
	server.RegisterConnState(conns.noteState)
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
			conns.watch(handshake, conn)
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

// tcpConns knows when each of a policy's TCP connections has closed.
type tcpConns struct {
	open sync.Map // *tls.Conn → context.CancelFunc, which ends its watches
}

// watch has conn watched from the end of its handshake until it closes.
func (c *tcpConns) watch(handshake context.Context, conn *tls.Conn) {
	lifetime, closed := context.WithCancel(context.Background())
	_, known := c.open.LoadOrStore(conn, closed)
	if known { // a wrapper has asked for the certificate twice
		return
	}
	weakConn := weak.Make(conn) // see noteState
	context.AfterFunc(handshake, func() {
		admitted.watch(lifetime, conn.ConnectionState(), func(error) {
			if conn := weakConn.Value(); conn != nil {
				_ = conn.NetConn().Close() // with no closing alert, which could block
			}
		})
	})
}

// noteState is an http.Server's ConnState. Nothing tells when a hijacked connection closes, so its
// watches last until it is garbage collected, and must not refer to it.
func (c *tcpConns) noteState(raw net.Conn, state http.ConnState) {
	conn, isTLS := raw.(*tls.Conn)
	if !isTLS || state != http.StateClosed && state != http.StateHijacked {
		return
	}
	stored, _ := c.open.LoadAndDelete(conn)
	closed, watched := stored.(context.CancelFunc)
	switch {
	case watched && state == http.StateClosed:
		closed()
	case watched:
		runtime.AddCleanup(conn, func(closed context.CancelFunc) { closed() }, closed)
	}
}
