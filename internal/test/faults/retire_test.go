//go:build unix

package faults

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// TestRetireALog follows "Retiring a log" in docs/operations.md, with a handshake after each step
// between every kind of client and server that can exist then.
func TestRetireALog(t *testing.T) {
	retired := make(chan struct{})
	old := logtest.New(t, logtest.Config{Middleware: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			select {
			case <-retired:
				w.WriteHeader(http.StatusServiceUnavailable)
			default:
				next.ServeHTTP(w, r)
			}
		})
	}})
	next := logtest.New(t, logtest.Config{Sibling: old})
	cert := old.Issue("www.example.com")
	onlyOld := []*proof.Log{old.Identity()}
	both := []*proof.Log{old.Identity(), next.Identity()}
	onlyNew := []*proof.Log{next.Identity()}

	server := func(logs []*proof.Log) *stapler.Stapler {
		s, err := stapler.New(stapler.Config{Logs: logs, Now: old.Now, Logger: slog.New(slog.DiscardHandler)})
		check(t, err)
		t.Cleanup(func() { check(t, s.Close()) })
		check(t, s.Add(&cert))
		check(t, s.Refresh(t.Context()))
		return s
	}
	handshake := func(trusted []*proof.Log, s *stapler.Stapler) error {
		v, err := verifier.New(verifier.Config{Logs: trusted, Now: old.Now})
		check(t, err)
		defer v.Close()
		l, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{GetCertificate: s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil })})
		check(t, err)
		defer l.Close()
		go func() {
			if conn, err := l.Accept(); err == nil {
				_ = conn.(*tls.Conn).Handshake() // the client has the result
				conn.Close()
			}
		}()
		conn, err := net.Dial("tcp", l.Addr().String())
		check(t, err)
		defer conn.Close()
		return tls.Client(conn, v.TLSConfig(&tls.Config{RootCAs: old.Roots(), ServerName: "www.example.com"})).Handshake()
	}

	before, during := server(onlyOld), server(both)
	close(retired) // staples already fetched carry the changeover
	old.Advance(time.Hour)
	_ = during.Refresh(t.Context()) // which fails at the old log
	for _, s := range []*stapler.Stapler{before, during} {
		check(t, handshake(onlyOld, s))
		check(t, handshake(both, s))
	}

	old.Advance(old.Identity().ValidFor())
	_ = during.Refresh(t.Context())
	for _, s := range []*stapler.Stapler{during, server(onlyNew)} {
		check(t, handshake(both, s))
		check(t, handshake(onlyNew, s))
	}
	if handshake(both, before) == nil || handshake(onlyOld, during) == nil {
		t.Error("the retired log's staples outlived their validity")
	}
}
