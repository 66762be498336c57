// Package tlstest has what tests of servers share: a real handshake, and a wait for background work.
package tlstest

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"
	"time"
)

const patience = time.Minute

// Handshake connects client to server over loopback, lets the client take its session ticket, and
// returns what the client saw with the errors of both sides.
func Handshake(tb testing.TB, client, server *tls.Config) (tls.ConnectionState, error) {
	tb.Helper()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", server)
	if err != nil {
		tb.Fatal(err)
	}
	served := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			_, err = conn.Write([]byte{0})
			conn.Close()
		}
		served <- err
	}()
	var state tls.ConnectionState
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: 2 * patience}, "tcp", listener.Addr().String(), client)
	if err == nil {
		_, err = io.ReadFull(conn, make([]byte, 1))
		state = conn.ConnectionState()
		conn.Close()
	}
	listener.Close()
	return state, errors.Join(err, <-served)
}

// Eventually waits for a condition, for as long as a loaded machine may need.
func Eventually(tb testing.TB, what string, condition func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting for %s", what)
		}
	}
}
