// Package tlstest has what tests of servers share: real handshakes and requests, key files, and a wait for background work.
package tlstest

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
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

// Get requests https://config.ServerName/ from the server at addr, on a new connection. Any status
// but 200 is an error.
func Get(addr string, config *tls.Config) (*tls.ConnectionState, error) {
	transport := &http.Transport{
		TLSClientConfig: config.Clone(), ForceAttemptHTTP2: true, DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, addr)
		},
	}
	resp, err := (&http.Client{Transport: transport, Timeout: patience}).Get("https://" + config.ServerName)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		return resp.TLS, fmt.Errorf("the server answered %s", resp.Status)
	}
	return resp.TLS, nil
}

// Pool returns a pool of the given roots.
func Pool(roots ...*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, root := range roots {
		pool.AddCert(root)
	}
	return pool
}

// WritePEM writes blocks of one type to a new file, and returns its path.
func WritePEM(tb testing.TB, kind string, blocks ...[]byte) string {
	tb.Helper()
	var data []byte
	for _, der := range blocks {
		data = append(data, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})...)
	}
	path := filepath.Join(tb.TempDir(), "file.pem")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

// WriteKeyPair writes a chain and its key to new files, and returns their paths.
func WriteKeyPair(tb testing.TB, cert tls.Certificate) (chainFile, keyFile string) {
	tb.Helper()
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	if err != nil {
		tb.Fatal(err)
	}
	return WritePEM(tb, "CERTIFICATE", cert.Certificate...), WritePEM(tb, "PRIVATE KEY", key)
}
