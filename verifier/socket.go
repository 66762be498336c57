package verifier

import (
	"errors"
	"net"
	"syscall"
)

// A socket tells whether this program has closed a connection. It makes no system call.
// The zero value stands for a connection that hides its socket, and never looks closed.
type socket struct{ raw syscall.RawConn }

// socketOf returns the socket under conn, through any wrappers that have a NetConn method.
func socketOf(conn net.Conn) socket {
	switch conn := conn.(type) {
	case syscall.Conn:
		raw, err := conn.SyscallConn()
		if err == nil {
			return socket{raw: raw}
		}
	case interface{ NetConn() net.Conn }:
		return socketOf(conn.NetConn())
	}
	return socket{}
}

func (s socket) isClosed() bool {
	return s.raw != nil && errors.Is(s.raw.Control(func(uintptr) {}), net.ErrClosed)
}
