package verifier

import (
	"context"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
)

// net/http passes a request's context on to dialers and proxy callbacks, and those may make
// requests of their own with it: for a token, or for DNS over HTTPS. An attempt's hooks would then
// mistake that request's connection for their own. So those callbacks get a context without them.

type attemptKey struct{}

// A tracedContext carries an attempt's hooks.
type tracedContext struct {
	context.Context
	attempt *attempt
}

func (c tracedContext) Value(key any) any {
	if key == (attemptKey{}) {
		return c.attempt
	}
	return c.Context.Value(key)
}

// An untracedContext shows the user's own trace, if any, in place of the attempt's.
type untracedContext struct {
	context.Context
	attempt *attempt
}

func (c untracedContext) Value(key any) any {
	value := c.Context.Value(key)
	if trace, ok := value.(*httptrace.ClientTrace); ok && trace == c.attempt.trace {
		return c.attempt.original.Context().Value(key)
	}
	return value
}

func untrace(ctx context.Context) context.Context {
	if a, ok := ctx.Value(attemptKey{}).(*attempt); ok {
		return untracedContext{Context: ctx, attempt: a}
	}
	return ctx
}

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

func untraceDial(dial dialFunc) dialFunc {
	if dial == nil {
		return nil
	}
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		return dial(untrace(ctx), network, addr)
	}
}

func untraceCallbacks(t *http.Transport) {
	if t.DialContext == nil && t.Dial == nil { //nolint:staticcheck // net/http still honours Dial
		t.DialContext = new(net.Dialer).DialContext // net.DefaultResolver has a callback too
	}
	t.DialContext = untraceDial(t.DialContext)
	t.DialTLSContext = untraceDial(t.DialTLSContext)
	if proxy := t.Proxy; proxy != nil {
		t.Proxy = func(req *http.Request) (*url.URL, error) { return proxy(req.WithContext(untrace(req.Context()))) }
	}
	if get := t.GetProxyConnectHeader; get != nil {
		t.GetProxyConnectHeader = func(ctx context.Context, proxy *url.URL, target string) (http.Header, error) {
			return get(untrace(ctx), proxy, target)
		}
	}
	if on := t.OnProxyConnectResponse; on != nil {
		t.OnProxyConnectResponse = func(ctx context.Context, proxy *url.URL, req *http.Request, resp *http.Response) error {
			return on(untrace(ctx), proxy, req, resp)
		}
	}
}
