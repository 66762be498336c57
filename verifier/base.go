package verifier

import (
	"cmp"
	"net"
	"net/http"
	"slices"
	"time"
)

// healthCheckInterval is how long an HTTP/2 connection may be silent before it is pinged, where the
// program's own setting is out of reach. Kubernetes' client uses the same.
const healthCheckInterval = 30 * time.Second

// defaultTransport returns http.DefaultTransport, or one with its documented settings if the program
// has wrapped it.
func defaultTransport() *http.Transport {
	if t, ok := http.DefaultTransport.(*http.Transport); ok {
		return t
	}
	dialer := &net.Dialer{Timeout: 30 * time.Second, KeepAlive: 30 * time.Second}
	return &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           dialer.DialContext,
		ForceAttemptHTTP2:     true,
		MaxIdleConns:          100,
		IdleConnTimeout:       90 * time.Second,
		TLSHandshakeTimeout:   10 * time.Second,
		ExpectContinueTimeout: time.Second,
	}
}

// ownCopy returns a transport that speaks what base does, and shares no connection with it.
func ownCopy(base *http.Transport) *http.Transport {
	own := base.Clone()
	own.ForceAttemptHTTP2 = speaksHTTP2(base)
	own.HTTP2 = cmp.Or(own.HTTP2, new(http.HTTP2Config))
	own.HTTP2.StrictMaxConcurrentRequests = false

	// Clone leaves out net/http's own HTTP/2. So this one is the program's, and would put the copy's
	// connections in the pool of base.
	if own.TLSNextProto["h2"] != nil {
		delete(own.TLSNextProto, "h2")
		if own.Protocols == nil {
			own.Protocols = new(http.Protocols)
			own.Protocols.SetHTTP1(true)
		}
		own.Protocols.SetHTTP2(true)
		own.HTTP2.SendPingTimeout = cmp.Or(own.HTTP2.SendPingTimeout, healthCheckInterval)
	}
	return own
}

// speaksHTTP2 reports whether t offers HTTP/2. net/http decides that at the first request, or at
// the first Clone, which is why Clone is called here.
func speaksHTTP2(t *http.Transport) bool {
	t.Clone()
	return t.TLSNextProto["h2"] != nil
}

// mayAddHTTP2 reports whether t lacks HTTP/2 only because net/http leaves it out of any transport
// with a TLS configuration or a dialer.
func mayAddHTTP2(t *http.Transport) bool {
	if cfg := t.TLSClientConfig; cfg != nil && len(cfg.NextProtos) > 0 && !slices.Contains(cfg.NextProtos, "h2") {
		return false
	}
	return t.Proxy == nil && t.Protocols == nil && t.TLSNextProto == nil
}
