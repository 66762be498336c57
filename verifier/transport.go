package verifier

import (
	"errors"
	"net/http"
	"sync/atomic"
)

// maxFreshAttempts is how many new connections a request may be turned away from.
const maxFreshAttempts = 64

// Transport returns an HTTP transport under which no https request starts unless its connection
// has a fresh proof. It is a copy of base, or of http.DefaultTransport if that is nil, with its own
// connection pool; http.Client.CloseIdleConnections works on it.
//
// A pooled connection whose proof has aged out, or whose certificate is revoked, takes no more
// requests and is closed once its responses are read. The request that finds it so moves to another
// connection, with its body unread. Redirects are requests like any other. Proxies need no staple,
// and plain http requests pass unchecked.
//
// With Config.Disconnect, a connection is also closed under a response that is still being read, or
// after an upgrade. Reads and writes then fail with the refusal.
//
// A refusal is a [*tls.CertificateVerificationError]. It wraps [ErrNotSent] as well as the reason.
//
// Three settings may differ from base:
//
//   - HTTP/2 is attempted unless Protocols, TLSNextProto or the TLS configuration's NextProtos rules
//     it out, or base has a Proxy and would not attempt it: net/http cannot tunnel through a proxy
//     that picks h2.
//   - HTTP/2 is that of net/http. One from x/net/http2's ConfigureTransports is tied to the pool of
//     base, and its settings cannot be read: put them in base.HTTP2. Unless that says otherwise, a
//     connection that has been silent for 30 seconds is then checked with a ping.
//   - HTTP2.StrictMaxConcurrentRequests is off, because a request that queues inside a connection
//     cannot be stopped when the proof ages out; use MaxConnsPerHost.
func (v *Verifier) Transport(base *http.Transport) http.RoundTripper {
	if base == nil {
		base = defaultTransport()
	}
	own := ownCopy(base)
	untraceCallbacks(own)
	t := &transport{hosts: v.hosts, enforcer: v.enforcer, disconnector: v.disconnector}
	if cfg := own.TLSClientConfig; cfg != nil {
		t.serverName = cfg.ServerName
		// With ServerName set, sessions are cached under it whatever the host, so none is exempt.
		v.resumption.guardClient(cfg, func(name string) bool { return t.serverName == "" && v.hosts.exempts(name) })
	}

	t.requests = newPool(own)
	t.upgrades = t.requests
	if !speaksHTTP2(own) && mayAddHTTP2(own) {
		withHTTP2 := own.Clone()
		withHTTP2.ForceAttemptHTTP2 = true
		t.requests = newPool(withHTTP2)
	}
	return t
}

// A pool is a transport of net/http, and what is known of its connections.
type pool struct {
	*http.Transport
	conns connTable
}

func newPool(t *http.Transport) *pool {
	return &pool{Transport: t, conns: connTable{http2: speaksHTTP2(t)}}
}

// A transport judges a connection each time net/http picks it for a request, and not during the
// handshake. Only then is the host known, and the connection known to be the server's and not a
// proxy's; and it covers custom TLS dialers and requests that waited for a connection.
type transport struct {
	requests     *pool
	upgrades     *pool  // another pool only if HTTP/2, which has no Upgrade, was added to the first
	serverName   string // set by the user for all hosts
	hosts        hostSet
	enforcer     *enforcer
	disconnector *disconnector // nil unless the user opted in
}

func (t *transport) CloseIdleConnections() {
	t.requests.CloseIdleConnections()
	t.upgrades.CloseIdleConnections()
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	pool := t.requests
	if req.Header.Get("Upgrade") != "" {
		pool = t.upgrades
	}
	if req.URL == nil || req.URL.Scheme != "https" || t.exempts(req.URL.Hostname()) {
		return pool.RoundTrip(req)
	}

	body := req.Body
	left := maxFreshAttempts
	var sent atomic.Bool
	var previous *connRecord
	for first := true; ; first = false {
		a := &attempt{enforcer: t.enforcer, disconnector: t.disconnector, pool: pool, first: first, last: left == 0, sent: &sent}
		a.prepare(req, body)
		resp, err := a.run()
		if !errors.Is(err, errTryAgain) {
			return resp, err
		}

		// However many pooled connections have aged, the request gets to a new one.
		drained := a.drained()
		if drained == nil || drained == previous {
			left--
		}
		previous = drained

		if hasBody(req) && req.GetBody != nil {
			body, err = req.GetBody()
			if err != nil {
				return nil, err
			}
		}
	}
}

func (t *transport) exempts(host string) bool {
	return t.hosts.exempts(host) && (t.serverName == "" || t.hosts.exempts(t.serverName))
}

func hasBody(req *http.Request) bool { return req.Body != nil && req.Body != http.NoBody }

// guardsSessions reports whether a session that has lapsed is sure not to be resumed again.
func (p *pool) guardsSessions() bool {
	return p.DialTLSContext == nil && p.DialTLS == nil
}
