package caddyplugin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/ctstaple/ctstaple/internal/private"
)

// caddyIdleTimeout is Caddy's default, which it fills in only after provisioning a server's verifiers.
const caddyIdleTimeout = 5 * time.Minute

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
	}
	admitted.watch(conn.Context(), conn.ConnectionState().TLS, func(error) {
		_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeGeneralProtocolError), "")
	})
}
