package api

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
)

// SystemRootsAnd returns a pool for reaching logs of which some are under a private CA.
func SystemRootsAnd(roots []*x509.Certificate) *x509.CertPool {
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	for _, root := range roots {
		pool.AddCert(root)
	}
	return pool
}

// TransportTrusting is like http.DefaultTransport, with other roots.
func TransportTrusting(roots *x509.CertPool) *http.Transport {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true}
	if standard, ok := http.DefaultTransport.(*http.Transport); ok {
		transport = standard.Clone()
	}
	if transport.TLSClientConfig == nil {
		transport.TLSClientConfig = new(tls.Config)
	}
	transport.TLSClientConfig.RootCAs = roots
	return transport
}
