package stapler

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"slices"
	"strings"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// fetchProtocol is an ALPN name that is offered last and never chosen. It marks a stapler's own
// connections to a log, which may lead to the same server or to another of its cluster. A handshake
// that waited for a staple there would be waiting for itself.
const fetchProtocol = "ctstaple-fetch"

func isFetch(hello *tls.ClientHelloInfo) bool {
	return slices.Contains(hello.SupportedProtos, fetchProtocol)
}

// newFetchClient returns a copy of http.DefaultClient that offers fetchProtocol, for use until ctx is
// done. It returns the original if none of urls uses TLS, or if the program has put in a transport of another kind.
func newFetchClient(ctx context.Context, urls []string, roots *x509.CertPool) *http.Client {
	client := *http.DefaultClient
	if client.Transport == nil {
		client.Transport = http.DefaultTransport
	}
	if roots != nil {
		client.Transport = api.TransportTrusting(roots)
	}
	base, ok := client.Transport.(*http.Transport)
	usesTLS := func(url string) bool { return strings.HasPrefix(strings.ToLower(url), "https:") }
	if !ok || !slices.ContainsFunc(urls, usesTLS) {
		return http.DefaultClient
	}

	transport := base.Clone()
	if transport.TLSClientConfig == nil {
		transport.TLSClientConfig = new(tls.Config)
	}
	offered := transport.TLSClientConfig.NextProtos
	if len(offered) == 0 {
		offered = []string{"http/1.1"}
	}
	transport.TLSClientConfig.NextProtos = slices.Concat(offered, []string{fetchProtocol})
	transport.ForceAttemptHTTP2 = slices.Contains(offered, "h2") // a clone may offer it, and then not speak it

	context.AfterFunc(ctx, transport.CloseIdleConnections)
	client.Transport = transport
	return &client
}
