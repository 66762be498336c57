package crlfetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// A tlsDialer also trusts the log's own roots, since a private CA serves its lists under its own.
// That costs nothing in safety: a list is signed, and might as well have come over plain HTTP.
type tlsDialer struct {
	dialer *net.Dialer
	roots  func() []*x509.Certificate
	now    func() time.Time
}

func (d tlsDialer) dial(ctx context.Context, network, address string) (net.Conn, error) {
	// The pool is made for each connection, because the roots can be reloaded.
	var own []*x509.Certificate
	if d.roots != nil {
		own = d.roots()
	}
	pool := api.SystemRootsAnd(own)

	dialer := tls.Dialer{NetDialer: d.dialer, Config: &tls.Config{RootCAs: pool, Time: d.now}}
	conn, err := dialer.DialContext(ctx, network, address)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return nil, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	return conn, err
}
