package verifier

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"
)

// errTryAgain means that the request was not sent, and that another connection may do.
var errTryAgain = errors.New("ctstaple: the connection was retired")

// stopHeader is not a valid header name, so HTTP/2 fails a request with it before writing anything.
const stopHeader = "ctstaple: stop"

// An attempt is one pass of a request through net/http, which may itself try several connections.
type attempt struct {
	enforcer     *enforcer
	disconnector *disconnector // nil unless the user opted in
	pool         *pool
	first, last  bool         // among the attempts of this request
	sent         *atomic.Bool // some attempt of this request has started to write it

	original *http.Request
	req      *http.Request // a copy with its own header
	body     *lentBody     // nil unless the body can be read only once
	trace    *httptrace.ClientTrace

	dialed  atomic.Bool // the attempt started a TLS handshake
	current atomic.Pointer[pick]
}

// A pick is net/http's latest choice of a connection for an attempt.
type pick struct {
	lease *lease // nil if the connection is not from crypto/tls
	err   error  // why the request was stopped
	wrote atomic.Bool
}

// prepare copies req, with the hooks through which net/http shows the attempt its connections.
func (a *attempt) prepare(req *http.Request, body io.ReadCloser) {
	a.original = req
	a.trace = &httptrace.ClientTrace{
		TLSHandshakeStart: func() { a.dialed.Store(true) },
		GotConn:           a.gotConn,
		WroteHeaderField:  a.wroteHeaderField,
	}
	a.req = req.WithContext(tracedContext{Context: httptrace.WithClientTrace(req.Context(), a.trace), attempt: a})
	a.req.Header = maps.Clone(req.Header)
	a.req.Body = body
	if hasBody(req) && req.GetBody == nil {
		a.body = &lentBody{body: body, stopped: a.stopped}
		a.req.Body = a.body
	}
}

func (a *attempt) run() (*http.Response, error) {
	resp, err := a.pool.RoundTrip(a.req)
	p := a.current.Load()
	if err == nil && (p == nil || p.err != nil) {
		// Only a protocol of the user's, in TLSNextProto, can get here.
		a.sent.Store(true)
		err = a.refusal(nil, a.refuseHidden())
		if err != nil {
			_ = resp.Body.Close()
		}
	}
	if err != nil {
		return nil, a.fail(p, err)
	}

	a.body.handOver()
	resp.Request = a.original
	if p != nil && p.lease != nil && p.lease.http2 && resp.Body != http.NoBody {
		resp.Body = leasedBody{ReadCloser: resp.Body, lease: p.lease}
	} else if p != nil {
		p.lease.release()
	}
	if p != nil && p.lease != nil && a.disconnector != nil {
		explainCuts(resp, p.lease.connRecord)
	}
	return resp, nil
}

// fail turns the error of net/http into ours, or into errTryAgain.
func (a *attempt) fail(p *pick, err error) error {
	if p == nil {
		a.body.handOver()
		return err
	}
	defer p.lease.release()
	again := errors.Is(p.err, errTryAgain)
	if p.err == nil && p.lease != nil {
		// Another request may have retired the connection just after this one was let through.
		again = !p.wrote.Load() && p.lease.isRetired()
	}
	if again && !a.last && a.req.Context().Err() == nil {
		unread := a.body.takeBack()
		if unread {
			return errTryAgain
		}
	}

	a.body.handOver()
	if p.err != nil && !errors.Is(p.err, errTryAgain) {
		return a.refusal(p.lease, p.err)
	}
	if cause := a.req.Context().Err(); again && cause != nil {
		return cause
	}
	if p.lease != nil {
		return p.lease.explain(err)
	}
	return err
}

// refusal returns the error for a request that reason kept off l's connection. l may be nil.
func (a *attempt) refusal(l *lease, reason error) error {
	// net/http repeats some requests that it has sent, if the connection breaks.
	if reason != nil && !a.sent.Load() {
		reason = fmt.Errorf("%w; %w", reason, ErrNotSent)
	}
	if l == nil {
		return refusal(nil, reason)
	}
	return refusal(l.sent, reason)
}

// drained returns the pooled connection that the attempt was turned away from, or nil. A pool
// holds only so many of those, whereas new connections could be turned away without end.
func (a *attempt) drained() *connRecord {
	p := a.current.Load()
	if p == nil || p.lease == nil || a.dialed.Load() && !p.lease.accepted.Load() {
		return nil
	}
	return p.lease.connRecord
}

// refuseHidden refuses a connection whose handshake the transport cannot see.
func (a *attempt) refuseHidden() error {
	err := fmt.Errorf("ctstaple: %w (the transport's TLS dialer or protocol hides the *tls.Conn)", ErrNoChain)
	return a.enforcer.refuse(a.req.URL.Hostname(), peer{}, err)
}

// gotConn runs after net/http has picked a connection and before it writes to it.
func (a *attempt) gotConn(info httptrace.GotConnInfo) {
	if previous := a.current.Load(); previous != nil {
		// net/http is retrying on its own. Undo what was done to stop it on the last connection.
		previous.lease.release()
		clear(a.req.Header)
		maps.Copy(a.req.Header, a.original.Header)
	}

	p := new(pick)
	defer a.current.Store(p)
	conn, ok := info.Conn.(*tls.Conn)
	if !ok {
		p.err = a.refuseHidden()
		if p.err != nil {
			_ = info.Conn.Close()
		}
		return
	}

	p.lease = a.pool.conns.lease(conn, a.enforcer.check)
	p.err = a.admit(p.lease)
	switch {
	case p.err != nil && p.lease.http2:
		// Other responses may be in flight. The first header takes the connection out of the
		// pool, and the second keeps this request off it.
		p.lease.retire()
		a.req.Header["Connection"] = []string{"close"}
		a.req.Header[stopHeader] = []string{""}
	case p.err != nil:
		p.lease.hangUp()
	case p.lease.http2 && a.body.isClosed():
		// HTTP/2 is retrying with a body that it has closed, and would not close again.
		p.err = errTryAgain
		a.req.Header[stopHeader] = []string{""}
	}
}

// admit decides whether the request may start on the connection.
func (a *attempt) admit(l *lease) error {
	if l.reported.Load() {
		return nil
	}
	r := a.enforcer.judge.fromMemory(evidence{shown: l.proofs})
	if r.err != nil && !a.last && a.outdated(l, r.err) {
		return errTryAgain
	}
	r = a.enforcer.judge.appeal(a.original.Context(), l.peer, r)
	if cause := a.original.Context().Err(); cause != nil && errors.Is(r.err, cause) {
		return errTryAgain // fail turns this into the context's error
	}
	if r.err == nil && l.isRetired() {
		return errTryAgain // the clock has gone back, or a log has come back
	}

	if r.err == nil && a.leavesInTime(l, r.until) {
		return errTryAgain
	}

	host := a.req.URL.Hostname()
	if r.err == nil {
		l.accepted.Store(true)
		a.disconnector.guardDialed(host, l)
	}
	refused := a.enforcer.conclude(host, l.peer, r)
	if r.err != nil && refused == nil {
		if l.isRetired() {
			return errTryAgain
		}
		l.reported.Store(true)
	}
	return refused
}

// leavesInTime reports whether the request should move off a connection that Config.Disconnect
// may soon cut. One that was that close to its end from the start is the best that the server offers.
func (a *attempt) leavesInTime(l *lease, until time.Time) bool {
	if !a.disconnector.isEnding(until) {
		l.hadTime.Store(true)
		return false
	}
	return l.hadTime.Load() && !a.last
}

// outdated reports whether another connection is worth trying: err may be about a staple that the
// server presented earlier, and a new handshake may bring a better one.
func (a *attempt) outdated(l *lease, err error) bool {
	if l.accepted.Load() {
		return true
	}
	if a.enforcer.reportOnly {
		return false // waiting requests would retire each new connection in turn
	}
	lapsed := errors.Is(err, ErrTooOld) || errors.Is(err, ErrRevoked)
	if errors.Is(err, ErrNoStaple) && a.enforcer.judge.fetcher != nil {
		return false // the proof is to come from the logs, on any connection
	}
	pooled := !a.dialed.Load()
	if pooled && (lapsed || a.first) {
		return true
	}
	return lapsed && l.resumed && a.pool.guardsSessions()
}

// wroteHeaderField runs while the headers are being encoded, before any of them is sent.
func (a *attempt) wroteHeaderField(string, []string) {
	p := a.current.Load()
	if p == nil {
		return
	}
	wroteBefore := p.wrote.Swap(true)
	if p.err == nil {
		a.sent.Store(true)
	} else if !wroteBefore && p.lease != nil {
		p.lease.hangUp() // fail closed under an HTTP/2 client that overlooks stopHeader
	}
}

func (a *attempt) stopped() bool {
	p := a.current.Load()
	return p != nil && p.err != nil
}
