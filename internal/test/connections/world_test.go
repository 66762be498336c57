package connections

import (
	"context"
	"crypto/tls"
	"errors"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

const loopback = "127.0.0.1"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A world is a log, and a verifier that follows it.
type world struct {
	*logtest.Log
	t   *testing.T
	ctx context.Context // ends when a test has waited too long
	v   *verifier.Verifier
}

func newWorld(t *testing.T, log *logtest.Log, cfg verifier.Config) world {
	cfg.Logs = []*proof.Log{log.Identity()}
	cfg.Now = log.Now
	cfg.FollowRevocations = true
	v := must(verifier.New(cfg))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(func() {
		cancel()
		v.Close()
	})
	return world{Log: log, t: t, ctx: ctx, v: v}
}

func (w world) stapled() tls.Certificate { return w.Staple(w.Issue(loopback), x509ext.X509) }

func (w world) config(certs ...tls.Certificate) *tls.Config {
	return &tls.Config{Certificates: certs, RootCAs: w.Roots(), ClientCAs: w.Roots(), ServerName: loopback, Time: w.Now}
}

// A session is an open connection.
type session struct {
	echo func() error // makes one exchange
	wait func() error // returns once the connection has ended, and sends nothing that the peer would answer
}

// outliveThenRevoke wants s to last for longer than a staple and through other certificates'
// revocations, and to end with that of cert. It returns the error that s ends with.
func (w world) outliveThenRevoke(s session, cert tls.Certificate) error {
	w.t.Helper()
	for range 3 {
		w.Advance(2 * time.Hour)
		other := w.stapled()
		state := must(tlstest.Handshake(w.t, w.config(), w.config(other)))
		w.Revoke(other)
		tlstest.Eventually(w.t, "the verifier to hear the log", func() bool {
			_, err := w.v.Check(state)
			return errors.Is(err, verifier.ErrRevoked)
		})
		if err := s.echo(); err != nil {
			w.t.Fatalf("a healthy connection: %v", err)
		}
	}

	w.Revoke(cert)
	err := s.wait()
	if err == nil || w.ctx.Err() != nil {
		w.t.Fatalf("the connection outlived the revocation: %v", err)
	}
	return err
}

// eachSide runs test with the verifier in the client and in the server, against a peer that staples
// and one that does not. cert is the peer's.
func eachSide(t *testing.T, test func(w world, inClient bool, cert tls.Certificate)) {
	for name, c := range map[string]struct{ inClient, fetch bool }{
		"client": {true, false}, "server": {false, false}, "fetching client": {true, true}, "fetching server": {false, true},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, logtest.New(t, logtest.Config{}), verifier.Config{Disconnect: true, Fetch: c.fetch, Submit: c.fetch})
			cert := w.Issue(loopback)
			if !c.fetch {
				cert = w.Staple(cert, x509ext.X509)
			}
			test(w, c.inClient, cert)
		})
	}
}
