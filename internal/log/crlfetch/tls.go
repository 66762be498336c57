package crlfetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"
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
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	if d.roots != nil {
		for _, root := range d.roots() {
			pool.AddCert(root)
		}
	}

	dialer := tls.Dialer{NetDialer: d.dialer, Config: &tls.Config{RootCAs: pool, Time: d.now}}
	conn, err := dialer.DialContext(ctx, network, address)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return nil, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	return conn, err
}
