package verifier

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"runtime"
	"time"
	"weak"
)

// A disconnector closes connections for Config.Disconnect.
//
// crypto/tls and net/http tell nobody that a connection has closed. So the watcher looks at each
// socket. In case a wrapper hides that, a watch also refers to its connection only weakly, and is
// stopped when the garbage collector finds that nothing else does.
type disconnector struct {
	enforcer *enforcer
	watcher  *watcher
	margin   time.Duration // that a request should have to finish in
	guarded  handshakeSet  // a server's handshakes that have come through guardAccepted
}

// isEnding reports whether a connection that is good until then may be cut under the next request.
// d may be nil.
func (d *disconnector) isEnding(until time.Time) bool {
	return d != nil && until.Sub(d.enforcer.now()) < d.margin
}

// guardDialed watches a connection of a transport. d may be nil.
func (d *disconnector) guardDialed(host string, l *lease) {
	if d == nil {
		return
	}
	watchedBefore := l.watched.Swap(true)
	if watchedBefore {
		return
	}
	record := l.connRecord
	watchWeakly(d, l.conn, socketOf(l.conn), record.peer, record.proofs, func(conn *tls.Conn, reason error) {
		d.cut(conn.NetConn(), host, record.peer, reason, record)
	})
}

// watchWeakly calls end as a watch would, unless conn has been collected. end must not refer to conn.
func watchWeakly[Conn any](d *disconnector, conn *Conn, under socket, p peer, shown *peerProofs, end func(*Conn, error)) {
	if d.enforcer.reportOnly && d.enforcer.judge.fromMemory(evidence{shown: shown}).err != nil {
		return // it has been reported already
	}
	ref := weak.Make(conn)
	stop := d.watcher.add(p, shown, under, func(reason error) {
		if conn := ref.Value(); conn != nil {
			end(conn, reason)
		}
	})
	runtime.AddCleanup(conn, func(stop func()) { stop() }, stop)
}

// cut closes the connection under TLS: the closing alert could block, and would make a truncated
// stream look whole. record is nil on a server.
func (d *disconnector) cut(conn net.Conn, host string, p peer, reason error, record *connRecord) {
	if socketOf(conn).isClosed() {
		return
	}
	if !d.enforcer.reportOnly {
		record.noteCut(reason)
		err := conn.Close()
		if errors.Is(err, net.ErrClosed) {
			return
		}
	}
	_ = d.enforcer.refuse(host, p, reason) // only to report it
}

// explainCuts makes the body of resp fail with the reason, if its connection is cut.
func explainCuts(resp *http.Response, record *connRecord) {
	body := explainedBody{ReadCloser: resp.Body, record: record}
	if w, ok := resp.Body.(io.Writer); ok {
		resp.Body = explainedStream{explainedBody: body, writer: w}
	} else if resp.Body != http.NoBody {
		resp.Body = body
	}
}

type explainedBody struct {
	io.ReadCloser
	record *connRecord
}

func (b explainedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	return n, b.record.explain(err)
}

// An explainedStream is the body of an upgraded connection.
type explainedStream struct {
	explainedBody
	writer io.Writer
}

func (s explainedStream) Write(p []byte) (int, error) {
	n, err := s.writer.Write(p)
	return n, s.record.explain(err)
}

// CloseWrite is what httputil.ReverseProxy looks for, to pass on a half-close.
func (s explainedStream) CloseWrite() error {
	if half, ok := s.writer.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return http.ErrNotSupported
}
