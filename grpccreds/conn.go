package grpccreds

import (
	"crypto/tls"
	"net"
	"sync/atomic"
	"syscall"

	"github.com/ctstaple/ctstaple/verifier"
)

// A watchedConn is a TLS connection that the verifier may end. Its errors then say why, and gRPC
// copies that into the status of each call.
type watchedConn struct {
	net.Conn
	stop   func()
	reason atomic.Pointer[error]
}

// A socketConn keeps the socket's options visible to gRPC's channelz.
type socketConn struct {
	*watchedConn
	syscall.Conn
}

// watch returns secure, which runs over raw, under the verifier's watch until it is closed.
func watch(v *verifier.Verifier, raw, secure net.Conn, state tls.ConnectionState) net.Conn {
	c := &watchedConn{Conn: secure}
	c.stop = v.Watch(state, func(reason error) {
		c.reason.Store(&reason)
		_ = raw.Close() // with no closing alert, which could block
	})
	if socket, ok := raw.(syscall.Conn); ok {
		return socketConn{watchedConn: c, Conn: socket}
	}
	return c
}

func (c *watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	return n, c.explain(err)
}

func (c *watchedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	return n, c.explain(err)
}

func (c *watchedConn) Close() error {
	c.stop()
	return c.Conn.Close()
}

func (c *watchedConn) explain(err error) error {
	if reason := c.reason.Load(); err != nil && reason != nil {
		return *reason
	}
	return err
}
