package connections

import (
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/coder/websocket"
)

func echoWebsocket(w http.ResponseWriter, r *http.Request) {
	ws, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	conn := websocket.NetConn(r.Context(), ws, websocket.MessageBinary)
	defer conn.Close()
	_, _ = io.Copy(conn, conn) // until either side ends it
}

func TestWebsocket(t *testing.T) {
	eachSide(t, func(w world, inClient bool, cert tls.Certificate) {
		server := httptest.NewUnstartedServer(http.HandlerFunc(echoWebsocket))
		server.Config.ErrorLog = log.New(io.Discard, "", 0)
		client := new(http.Client)
		if inClient {
			server.TLS = w.config(cert)
			client.Transport = w.v.Transport(&http.Transport{TLSClientConfig: w.config()})
		} else {
			server.TLS = w.v.ServerTLSConfig(w.config(w.Issue(loopback)))
			client.Transport = &http.Transport{TLSClientConfig: w.config(cert)}
		}
		server.StartTLS()
		defer server.Close()
		dial := func() (*websocket.Conn, error) {
			ws, _, err := websocket.Dial(w.ctx, server.URL, &websocket.DialOptions{HTTPClient: client}) //nolint:bodyclose // the body is the connection
			return ws, err
		}

		conn := websocket.NetConn(w.ctx, must(dial()), websocket.MessageBinary)
		defer conn.Close()
		_ = w.outliveThenRevoke(streamSession(conn, conn), cert)
		if _, err := dial(); err == nil {
			w.t.Error("the revoked peer connected again")
		}
	})
}

// streamSession is a session with a peer that sends back what it gets.
func streamSession(r io.Reader, w io.Writer) session {
	read := func() error {
		_, err := io.ReadFull(r, make([]byte, 1))
		return err
	}
	return session{wait: read, echo: func() error {
		if _, err := w.Write([]byte{0}); err != nil {
			return err
		}
		return read()
	}}
}
