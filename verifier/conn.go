package verifier

import (
	"crypto/tls"
	"io"
	"runtime"
	"sync"
	"sync/atomic"
	"weak"
)

// A connTable holds what a transport knows of its connections, for as long as they exist.
type connTable struct {
	records sync.Map // weak.Pointer[tls.Conn] → *connRecord
	http2   bool     // a transport that offers h2 may still speak HTTP/1.1
}

// A connRecord must not refer to its connection, or neither would be collected.
type connRecord struct {
	once     sync.Once
	claim    claim
	evidence *evidence
	http2    bool
	resumed  bool

	accepted  atomic.Bool // its proof has held at some time
	tolerated atomic.Bool // it was refused, in report-only mode

	mu      sync.Mutex
	users   int
	retired bool
}

// A lease is one request's use of a connection.
type lease struct {
	*connRecord
	conn     *tls.Conn
	released atomic.Bool
}

func (t *connTable) lease(v *Verifier, conn *tls.Conn) *lease {
	key := weak.Make(conn)
	stored, ok := t.records.Load(key)
	if !ok {
		if stored, ok = t.records.LoadOrStore(key, new(connRecord)); !ok {
			runtime.AddCleanup(conn, func(key weak.Pointer[tls.Conn]) { t.records.Delete(key) }, key)
		}
	}
	r := stored.(*connRecord)
	r.once.Do(func() {
		cs := conn.ConnectionState()
		r.evidence, r.claim = v.examineConnection(&cs, v.cfg.Now())
		r.http2, r.resumed = t.http2 && cs.NegotiatedProtocol == "h2", cs.DidResume
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.users++
	return &lease{connRecord: r, conn: conn}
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

// release ends the lease. l may be nil.
func (l *lease) release() {
	if l == nil || l.released.Swap(true) {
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
