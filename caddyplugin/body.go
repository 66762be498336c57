package caddyplugin

import (
	"errors"
	"io"
)

// callOnClose returns a response's body with one more step in Close. That of an upgrade stays writable.
func callOnClose(body io.ReadCloser, closed func()) io.ReadCloser {
	wrapped := &reportingBody{ReadCloser: body, closed: closed}
	if writer, ok := body.(io.Writer); ok {
		return &upgradedBody{reportingBody: wrapped, Writer: writer} // a pointer, since Caddy makes it a map's key
	}
	return wrapped
}

type reportingBody struct {
	io.ReadCloser
	closed func()
}

func (b *reportingBody) Close() error {
	defer b.closed()
	return b.ReadCloser.Close()
}

type upgradedBody struct {
	*reportingBody
	io.Writer
}

// CloseWrite is how the proxy passes on that the client has finished sending.
func (b *upgradedBody) CloseWrite() error {
	if conn, ok := b.Writer.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return errors.ErrUnsupported
}
