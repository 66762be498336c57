package demo

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

const host = "127.0.0.1"

// A stage is what runs throughout the demo: the CA, the log and the client's verifier.
type stage struct {
	dir      string
	deaf     atomic.Bool // the log drops revocations
	ca       *testca.CA
	log      *proof.Log
	verifier *verifier.Verifier
	closers  []func() error
}

func newStage(ctx context.Context) (*stage, error) {
	s := new(stage)
	if err := s.start(ctx); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *stage) start(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "ctstaple-demo-")
	if err != nil {
		return err
	}
	s.dir = dir
	s.closers = append(s.closers, func() error { return os.RemoveAll(dir) })

	s.ca, err = testca.New(time.Now)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", host+":0")
	if err != nil {
		return err
	}
	s.log, err = logdir.Dir(dir).Init("http://"+l.Addr().String(), []*x509.Certificate{s.ca.Root}, validFor)
	if err != nil {
		return errors.Join(err, l.Close())
	}
	n, err := node.Open(ctx, node.Config{Dir: logdir.Dir(dir)})
	if err != nil {
		return errors.Join(err, l.Close())
	}

	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.deaf.Load() && r.URL.Path == api.PathRevoke {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		n.Handler.ServeHTTP(w, r)
	})
	s.runUntilClosed(ctx, func(ctx context.Context) error {
		return serving.Serve(ctx, l, handler, nil, slog.New(slog.DiscardHandler))
	}, n.Close)

	s.verifier, err = verifier.New(verifier.Config{Logs: []*proof.Log{s.log}})
	return err
}

func (s *stage) runUntilClosed(ctx context.Context, serve func(context.Context) error, release func() error) {
	ctx, stop := context.WithCancel(ctx)
	served := make(chan error)
	go func() { served <- serve(ctx) }()
	s.closers = append(s.closers, func() error {
		stop()
		return errors.Join(<-served, release())
	})
}

func (s *stage) close() (err error) {
	for i := len(s.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, s.closers[i]())
	}
	return err
}

func (s *stage) issue() (tls.Certificate, error) { return s.ca.Sign(s.ca.Template(host), nil) }

func presenting(cert tls.Certificate) func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil }
}

// visit starts an HTTPS server and fetches a page from it with a client that enforces v.
func (s *stage) visit(ctx context.Context, v *verifier.Verifier, getCertificate func(*tls.ClientHelloInfo) (*tls.Certificate, error)) (*tls.ConnectionState, error) {
	l, err := tls.Listen("tcp", host+":0", &tls.Config{GetCertificate: getCertificate})
	if err != nil {
		return nil, err
	}
	server := &http.Server{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), ErrorLog: log.New(io.Discard, "", 0)}
	go server.Serve(l) //nolint:errcheck // it ends with Close
	defer server.Close()

	client := &http.Client{Timeout: 10 * time.Second, Transport: v.Transport(&http.Transport{TLSClientConfig: &tls.Config{RootCAs: s.ca.Pool()}})}
	defer client.CloseIdleConnections()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+l.Addr().String(), nil)
	if err != nil {
		return nil, err
	}
	resp, err := client.Do(req)
	if e, ok := errors.AsType[*url.Error](err); ok {
		return nil, e.Err
	}
	if err != nil {
		return nil, err
	}
	return resp.TLS, resp.Body.Close()
}
