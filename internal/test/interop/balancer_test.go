package interop

import (
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A replica answers as its log does. Once it is frozen its connections stay open, and it sends nothing.
type replica struct {
	log    http.Handler
	held   atomic.Int64 // requests that wait for a revocation
	frozen atomic.Bool
}

func (r *replica) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if req.URL.Query().Has("wait") {
		r.held.Add(1)
		defer r.held.Add(-1)
	}
	answer := httptest.NewRecorder()
	r.log.ServeHTTP(answer, req)
	if r.frozen.Load() {
		<-req.Context().Done()
		return
	}
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	_, _ = answer.Body.WriteTo(w) // the client may have gone
}

func (r *replica) start(t *testing.T) (addr string) {
	server := httptest.NewServer(r)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestHAProxyFreesTheFollowersOfAFrozenReplica(t *testing.T) {
	haproxy := testenv.Program(t, "haproxy")
	var a, b replica
	log := logtest.New(t, logtest.Config{Middleware: func(log http.Handler) http.Handler {
		a.log, b.log = log, log
		return log
	}})
	addr := testenv.FreeAddr(t)
	addresses := strings.NewReplacer("127.0.0.1:8080", addr, "127.0.0.1:8081", a.start(t), "127.0.0.1:8082", b.start(t))
	config := addresses.Replace(string(must(os.ReadFile("../../../examples/haproxy/replicas.cfg"))))
	startServer(t, haproxy, "-W", "-f", write(t, []byte(config)))

	balanced := &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, addr)
	}}
	defer balanced.CloseIdleConnections()
	var timedOut atomic.Bool
	v := must(verifier.New(verifier.Config{
		Logs: []*proof.Log{log.Identity()}, Now: log.Now, FollowRevocations: true, HTTPClient: &http.Client{Transport: balanced},
		Report: func(f verifier.Failure) {
			if strings.Contains(f.Err.Error(), context.DeadlineExceeded.Error()) {
				timedOut.Store(true)
			}
		},
	}))
	defer v.Close()

	cert := log.Staple(log.Issue("127.0.0.1"), x509ext.X509)
	state := must(tlstest.Handshake(t, v.TLSConfig(&tls.Config{ServerName: "127.0.0.1", RootCAs: log.Roots()}), &tls.Config{Certificates: []tls.Certificate{cert}}))
	tlstest.Eventually(t, "a request to wait", func() bool { return a.held.Load()+b.held.Load() > 0 })
	holder := &a
	if b.held.Load() > 0 {
		holder = &b
	}
	holder.frozen.Store(true)
	frozen := time.Now()
	log.Revoke(cert)

	tlstest.Eventually(t, "a refusal", func() bool {
		_, err := v.Check(state)
		return errors.Is(err, verifier.ErrRevoked)
	})
	t.Logf("refused %v after the freeze", time.Since(frozen))
	if timedOut.Load() {
		t.Error("the verifier waited for its own timeout")
	}
}
