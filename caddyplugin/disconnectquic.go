package caddyplugin

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/ctstaple/ctstaple/internal/private"
	"github.com/ctstaple/ctstaple/verifier"
)

// caddyIdleTimeout is Caddy's default, which it fills in only after provisioning a server's verifiers.
const caddyIdleTimeout = 5 * time.Minute

// admitted says which verifiers let a connection in and want it watched. Nothing else leads from a QUIC
// handshake to its connection, but crypto/tls parses a client's certificate anew for each one.
// During a reload, one configuration's handshake may be served by the other.
var admitted admissions //nolint:gochecknoglobals // it must span configurations

type admissions struct {
	byLeaf sync.Map // weak.Pointer[x509.Certificate] → []*onDemand[*verifier.Verifier]
}

// add is called during a handshake. The note is dropped when leaf is garbage collected.
func (a *admissions) add(leaf *x509.Certificate, by *onDemand[*verifier.Verifier]) {
	key := weak.Make(leaf)
	a.byLeaf.Store(key, append(a.of(leaf), by))
	runtime.AddCleanup(leaf, func(key weak.Pointer[x509.Certificate]) { a.byLeaf.Delete(key) }, key)
}

func (a *admissions) of(leaf *x509.Certificate) []*onDemand[*verifier.Verifier] {
	stored, _ := a.byLeaf.Load(weak.Make(leaf))
	by, _ := stored.([]*onDemand[*verifier.Verifier])
	return by
}

// hookHTTP3 has the QUIC connections of server watched. Caddy has no hook for them, but it makes its
// HTTP/3 server only if it finds none. This one is the same as Caddy's, with a hook.
func hookHTTP3(server *caddyhttp.Server) error {
	hasHTTP3 := func(protocols []string) bool { return slices.Contains(protocols, "h3") }
	if !hasHTTP3(server.Protocols) && !slices.ContainsFunc(server.ListenProtocols, hasHTTP3) {
		return nil
	}
	h3, err := private.Address[*http3.Server](server, "h3server")
	if err != nil {
		return fmt.Errorf("disconnect cannot end HTTP/3 connections, so leave h3 out of the server's protocols: %w", err)
	}
	*h3 = &http3.Server{
		Handler:        server,
		MaxHeaderBytes: server.MaxHeaderBytes,
		IdleTimeout:    cmp.Or(time.Duration(server.IdleTimeout), caddyIdleTimeout),
		ConnContext: func(ctx context.Context, conn *quic.Conn) context.Context {
			go watchQUIC(conn)
			return ctx
		},
	}
	return nil
}

// watchQUIC waits for the end of conn's handshake, and has it watched until it closes.
func watchQUIC(conn *quic.Conn) {
	select {
	case <-conn.HandshakeComplete():
	case <-conn.Context().Done():
		return
	}
	state := conn.ConnectionState().TLS
	if len(state.PeerCertificates) == 0 {
		return
	}
	for _, v := range admitted.of(state.PeerCertificates[0]) {
		stop := watch(v, state, func(error) { _ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeGeneralProtocolError), "") })
		context.AfterFunc(conn.Context(), stop)
	}
}
