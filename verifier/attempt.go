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
)

// errTryAgain means that the request was not sent, and that another connection may do.
var errTryAgain = errors.New("ctstaple: the connection was retired")

// stopHeader is not a valid header name, so HTTP/2 fails a request with it before writing anything.
const stopHeader = "ctstaple: stop"

// An attempt is one pass of a request through net/http, which may itself try several connections.
type attempt struct {
	t        *transport
	original *http.Request
	req      *http.Request // a copy with its own header
	body     *heldBody     // nil unless the body cannot be had again
	first    bool
	last     bool
	trace    *httptrace.ClientTrace

	dialed  atomic.Bool
	current atomic.Pointer[pick]
}

// A pick is net/http's latest choice of a connection for an attempt.
type pick struct {
	lease *lease // nil if the connection is not from crypto/tls
	err   error  // why the request was stopped
	wrote atomic.Bool
}

func newAttempt(t *transport, req *http.Request, body io.ReadCloser, first, last bool) *attempt {
	a := &attempt{t: t, original: req, first: first, last: last}
	a.trace = &httptrace.ClientTrace{
		TLSHandshakeStart: func() { a.dialed.Store(true) },
		GotConn:           a.gotConn,
		WroteHeaderField:  a.wroteHeaderField,
	}
	a.req = req.WithContext(tracedContext{httptrace.WithClientTrace(req.Context(), a.trace), a})
	a.req.Header, a.req.Body = maps.Clone(req.Header), body
	if hasBody(req) && req.GetBody == nil {
		a.body = &heldBody{body: body, stopped: a.stopped}
		a.req.Body = a.body
	}
	return a
}

func (a *attempt) run() (*http.Response, error) {
	resp, err := a.t.base.RoundTrip(a.req)
	p := a.current.Load()
	if err == nil && (p == nil || p.err != nil) {
		// Only a protocol of the user's, in TLSNextProto, can get here.
		if err = a.unseen(); err != nil {
			_ = resp.Body.Close()
		}
	}
	if err != nil {
		return nil, a.fail(p, err)
	}
	a.body.handOver()
	resp.Request = a.original
	if p != nil && p.lease != nil && p.lease.http2 && resp.Body != http.NoBody {
		resp.Body = leasedBody{resp.Body, p.lease}
	} else if p != nil {
		p.lease.release()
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
	if again && !a.last && a.req.Context().Err() == nil && a.body.takeBack() {
		return errTryAgain
	}
	a.body.handOver()
	if p.err != nil && !errors.Is(p.err, errTryAgain) {
		return p.err
	}
	if cause := a.req.Context().Err(); again && cause != nil {
		return cause
	}
	return err
}

func (a *attempt) unseen() error {
	err := fmt.Errorf("ctstaple: %w (the transport's TLS dialer or protocol hides the *tls.Conn)", ErrNoChain)
	return a.t.v.conclude(a.req.URL.Hostname(), claim{}, nil, err)
}

// gotConn runs after net/http has picked a connection and before it writes to it.
func (a *attempt) gotConn(info httptrace.GotConnInfo) {
	if previous := a.current.Load(); previous != nil {
		previous.lease.release()
		clear(a.req.Header)
		maps.Copy(a.req.Header, a.original.Header)
	}
	p := new(pick)
	defer a.current.Store(p)
	conn, ok := info.Conn.(*tls.Conn)
	if !ok {
		if p.err = a.unseen(); p.err != nil {
			_ = info.Conn.Close()
		}
		return
	}
	p.lease = a.t.conns.lease(a.t.v, conn)
	p.err = a.admit(p.lease)
	switch {
	case p.err != nil && p.lease.http2:
		// Other responses may be in flight. The first header takes the connection out of the
		// pool, and the second keeps this request off it.
		p.lease.retire()
		a.req.Header["Connection"], a.req.Header[stopHeader] = []string{"close"}, []string{""}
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
	if l.tolerated.Load() {
		return nil
	}
	v := a.t.v
	_, err := v.judge(l.evidence, v.cfg.Now())
	if err == nil && l.isRetired() {
		return errTryAgain // the clock has gone back
	}
	if err == nil {
		l.accepted.Store(true)
	} else if !a.last && a.outdated(l, err) {
		return errTryAgain
	}
	refusal := v.conclude(a.req.URL.Hostname(), l.claim, l.evidence, err)
	if err != nil && refusal == nil {
		if l.isRetired() {
			return errTryAgain
		}
		l.tolerated.Store(true)
	}
	return refusal
}

// outdated reports whether err may be about what the server presented once, and not what it
// would present now.
func (a *attempt) outdated(l *lease, err error) bool {
	if l.accepted.Load() {
		return true
	}
	if a.t.v.cfg.ReportOnly {
		return false // waiting requests would retire each new connection in turn
	}
	lapsed := errors.Is(err, ErrTooOld) || errors.Is(err, ErrRevoked)
	return !a.dialed.Load() && (lapsed || a.first) || lapsed && l.resumed && a.t.guardsSessions()
}

// wroteHeaderField runs while the headers are being encoded, before any of them is sent.
func (a *attempt) wroteHeaderField(string, []string) {
	p := a.current.Load()
	if p == nil || p.wrote.Swap(true) {
		return
	}
	if p.err != nil && p.lease != nil {
		p.lease.hangUp() // fail closed under an HTTP/2 client that overlooks stopHeader
	}
}

func (a *attempt) stopped() bool {
	p := a.current.Load()
	return p != nil && p.err != nil
}
