package verifier

import (
	"errors"
	"net/http"
)

// spareAttempts is how many HTTP/2 connections to one host a request may find lapsed, on top of
// the HTTP/1.1 connections that the pool can hold.
const spareAttempts = 64

// Transport returns an HTTP transport under which no https request starts unless its connection
// has a fresh proof. It is a copy of base, or of http.DefaultTransport if that is nil, with its own
// connection pool; http.Client.CloseIdleConnections works on it.
//
// A pooled connection whose proof has aged out, or whose certificate is revoked, takes no more
// requests and is closed once its responses are read. The request that finds it so moves to another
// connection, with its body unread. Redirects are requests like any other. Proxies need no staple,
// and plain http requests pass unchecked.
//
// Two settings differ from base. HTTP/2 is attempted unless Protocols or TLSNextProto rules it out,
// or base has a Proxy and would not attempt it: net/http cannot tunnel through a proxy that picks h2.
// HTTP2.StrictMaxConcurrentRequests is off, because a request that queues inside a connection
// cannot be stopped when the proof ages out; use MaxConnsPerHost.
func (v *Verifier) Transport(base *http.Transport) http.RoundTripper {
	if base == nil {
		base = defaultTransport()
	}
	t := &transport{base: base.Clone(), hosts: v.hosts, enforcer: v.enforcer}
	untraceCallbacks(t.base)
	t.base.ForceAttemptHTTP2 = base.Proxy == nil || speaksHTTP2(base)
	if t.base.HTTP2 != nil {
		t.base.HTTP2.StrictMaxConcurrentRequests = false
	}
	if cfg := t.base.TLSClientConfig; cfg != nil {
		t.serverName = cfg.ServerName
		// With ServerName set, sessions are cached under it whatever the host, so none is exempt.
		v.resumption.guardClient(cfg, func(name string) bool { return t.serverName == "" && v.hosts.exempts(name) })
	}
	t.conns.http2 = speaksHTTP2(t.base)
	return t
}

func defaultTransport() *http.Transport {
	if t, ok := http.DefaultTransport.(*http.Transport); ok {
		return t
	}
	return &http.Transport{Proxy: http.ProxyFromEnvironment} // the program replaced it
}

// speaksHTTP2 reports whether t offers HTTP/2. net/http decides that at the first request, or at
// the first Clone, which is why Clone is called here.
func speaksHTTP2(t *http.Transport) bool {
	t.Clone()
	return t.TLSNextProto["h2"] != nil
}

// A transport judges a connection each time net/http picks it for a request, and not during the
// handshake. Only then is the host known, and the connection known to be the server's and not a
// proxy's; and it covers custom TLS dialers and requests that waited for a connection.
type transport struct {
	base       *http.Transport
	serverName string // set by the user for all hosts
	hosts      hostSet
	enforcer   *enforcer
	conns      connTable
}

func (t *transport) CloseIdleConnections() { t.base.CloseIdleConnections() }

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL == nil || req.URL.Scheme != "https" || t.exempts(req.URL.Hostname()) {
		return t.base.RoundTrip(req)
	}
	body := req.Body
	last := max(t.base.MaxIdleConnsPerHost, 0) + spareAttempts
	for n := 0; ; n++ {
		a := &attempt{enforcer: t.enforcer, conns: &t.conns, guardsSessions: t.guardsSessions(), first: n == 0, last: n == last}
		a.prepare(req, body)
		resp, err := a.run(t.base)
		if !errors.Is(err, errTryAgain) {
			return resp, err
		}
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
func (t *transport) guardsSessions() bool {
	return t.base.DialTLSContext == nil && t.base.DialTLS == nil //nolint:staticcheck // net/http still honours DialTLS
}
