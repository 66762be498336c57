package connections

import (
	"crypto/tls"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/ctstaple/ctstaple/verifier"
)

func echoBody(w http.ResponseWriter, r *http.Request) {
	for w.(interface{ FlushError() error }).FlushError() == nil {
		if _, err := io.CopyN(w, r.Body, 1); err != nil {
			return
		}
	}
}

func TestHTTP3(t *testing.T) {
	eachSide(t, func(w world, inClient bool, cert tls.Certificate) {
		var transport *http3.Transport
		var server *http3.Server
		var listener *quic.Listener
		var err error
		if inClient {
			transport = newHTTP3Transport(w.v, w.config())
			server = &http3.Server{Handler: http.HandlerFunc(echoBody)}
			listener, err = quic.ListenAddr(loopback+":0", http3.ConfigureTLSConfig(w.config(cert)), nil)
		} else {
			transport = &http3.Transport{TLSClientConfig: w.config(cert)}
			server, listener, err = listenHTTP3(w.v, loopback+":0", w.config(w.Issue(loopback)), http.HandlerFunc(echoBody))
		}
		if err != nil {
			w.t.Fatal(err)
		}
		defer listener.Close()
		defer server.Close()
		defer transport.Close()
		go func() { _ = server.ServeListener(listener) }() // until Close
		post := func(body io.Reader) (*http.Response, error) {
			return transport.RoundTrip(must(http.NewRequestWithContext(w.ctx, http.MethodPost, "https://"+listener.Addr().String(), body)))
		}

		body, sender := io.Pipe()
		defer sender.Close()
		resp, err := post(body)
		if err != nil {
			w.t.Fatal(err)
		}
		defer resp.Body.Close()
		if err := w.outliveThenRevoke(streamSession(resp.Body, sender), cert); !strings.Contains(err.Error(), verifier.ErrRevoked.Error()) {
			w.t.Errorf("it ended with %v", err)
		}
		if again, err := post(nil); err == nil {
			again.Body.Close()
			w.t.Error("the revoked peer connected again")
		}
	})
}
