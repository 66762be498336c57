package verifier

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"runtime"
	"sync"
	"sync/atomic"
	"weak"
)

// A connTable holds what a transport knows of its connections, for as long as they exist.
type connTable struct {
	records sync.Map // weak.Pointer[tls.Conn] → *connRecord
	http2   bool     // the transport speaks HTTP/2; if not, h2 in a handshake means nothing
}

// A connRecord is what is known of one connection. It must not refer to the connection, or neither
// would be garbage collected.
type connRecord struct {
	once    sync.Once // sets the five fields below
	sent    []*x509.Certificate
	peer    peer
	proofs  *peerProofs
	http2   bool
	resumed bool

	accepted atomic.Bool // its proofs have met the policy at some time
	reported atomic.Bool // it was refused in report-only mode, and is not judged again
	hadTime  atomic.Bool // it has been accepted while its end was not near
	watched  atomic.Bool // for Config.Disconnect

	mu      sync.Mutex // guards the rest
	users   int
	retired bool
	cut     error // why Config.Disconnect closed it
}

// A lease is one request's use of a connection.
type lease struct {
	*connRecord
	conn     *tls.Conn
	released atomic.Bool
}

// lease starts a request's use of conn. The first lease of a connection calls check on it.
func (t *connTable) lease(conn *tls.Conn, check func(*tls.ConnectionState) (peer, *peerProofs)) *lease {
	r := t.record(conn)
	r.once.Do(func() {
		cs := conn.ConnectionState()
		r.peer, r.proofs = check(&cs)
		r.sent = cs.PeerCertificates
		r.http2 = t.http2 && cs.NegotiatedProtocol == "h2"
		r.resumed = cs.DidResume
	})

	r.mu.Lock()
	defer r.mu.Unlock()
	r.users++
	return &lease{connRecord: r, conn: conn}
}

// record returns the record of conn, which is dropped when conn is garbage collected.
func (t *connTable) record(conn *tls.Conn) *connRecord {
	key := weak.Make(conn)
	if stored, ok := t.records.Load(key); ok {
		return stored.(*connRecord)
	}
	stored, loaded := t.records.LoadOrStore(key, new(connRecord))
	if !loaded {
		runtime.AddCleanup(conn, func(key weak.Pointer[tls.Conn]) { t.records.Delete(key) }, key)
	}
	return stored.(*connRecord)
}

// retire has the connection closed when its last lease ends.
func (r *connRecord) retire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retired = true
}

func (r *connRecord) isRetired() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.retired
}

// noteCut records why the connection is about to be closed. r may be nil.
func (r *connRecord) noteCut(reason error) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retired = true
	r.cut = refusal(r.sent, reason)
}

// explain returns the reason why the connection was cut in place of err, if it was and err is a failure.
func (r *connRecord) explain(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return cmp.Or(r.cut, err)
}

// release ends the lease. l may be nil.
func (l *lease) release() {
	if l == nil {
		return
	}
	releasedBefore := l.released.Swap(true)
	if releasedBefore {
		return
	}

	l.mu.Lock()
	l.users--
	last := l.retired && l.users == 0
	l.mu.Unlock()
	if last {
		l.hangUp()
	}
}

// hangUp closes the connection without the closing alert, which could block.
func (l *lease) hangUp() { _ = l.conn.NetConn().Close() }

// A leasedBody is a response that keeps its HTTP/2 connection open. net/http closes a retired
// connection itself when the last stream ends, but not if another request had reserved it then.
type leasedBody struct {
	io.ReadCloser
	lease *lease
}

func (b leasedBody) Close() error {
	defer b.lease.release()
	return b.ReadCloser.Close()
}
