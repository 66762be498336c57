package node

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A pipeListener accepts one connection, on which time can be simulated.
type pipeListener struct {
	conns chan net.Conn
	close func()
}

func (l pipeListener) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l pipeListener) Close() error   { l.close(); return nil }
func (l pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

func TestSlowClientsAreDropped(t *testing.T) {
	const request = "GET / HTTP/1.1\r\nHost: log\r\n"
	for name, c := range map[string]struct {
		sends, gets string
		after       time.Duration
	}{
		"silent":        {"", "", 10 * time.Second},
		"half a header": {request, "", 10 * time.Second},
		"unsent body":   {request + "Content-Length: 9\r\n\r\n", "", time.Minute},
		"idle":          {request + "\r\n", "404", 2 * time.Minute},
		"long header":   {request + "X: " + strings.Repeat("x", 32<<10), "431", time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, server := net.Pipe()
				conns := make(chan net.Conn, 1)
				conns <- server
				n := &Node{Handler: http.NotFoundHandler(), cfg: Config{Logger: slog.New(slog.DiscardHandler)}}
				ctx, cancel := context.WithCancel(t.Context())
				var wg sync.WaitGroup
				wg.Go(func() { _ = n.Serve(ctx, pipeListener{conns, sync.OnceFunc(func() { close(conns) })}) })
				wg.Go(func() { _, _ = io.WriteString(client, c.sends) })
				start := time.Now()
				got, _ := io.ReadAll(client)
				if held := time.Since(start); held > c.after || !strings.Contains(string(got), c.gets) {
					t.Errorf("after %v: %q", held, got)
				}
				cancel()
				wg.Wait()
			})
		})
	}
}

func TestUnknownStoreIsNotQuoted(t *testing.T) {
	_, err := Location{URL: "mysql://u:hunter2@localhost/db"}.Open(t.Context(), slog.New(slog.DiscardHandler))
	if err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("OpenStore: %v", err)
	}
}
