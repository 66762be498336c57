package caddyplugin

import (
	"crypto/x509"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/ctstaple/ctstaple/verifier"
)

// ClientVerifier refuses a client certificate that has no fresh proof of currency, in the X.509
// carrier or, with Fetch, from a log. The certificate must also verify against client_auth's trust pool.
type ClientVerifier struct {
	Policy
	specKey  string
	verifier *onDemand[*verifier.Verifier]
}

// CaddyModule returns the Caddy module information.
func (*ClientVerifier) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "tls.client_auth.verifier." + appName, New: func() caddy.Module { return new(ClientVerifier) }}
}

// Provision implements caddy.Provisioner.
func (c *ClientVerifier) Provision(ctx caddy.Context) error {
	spec, err := newVerifierSpec(ctx, &c.Policy)
	if err != nil {
		return err
	}
	c.specKey = spec.key
	c.verifier, err = newOnDemand(ctx, spec.open)
	if err != nil || !c.Disconnect {
		return err
	}
	return watchClients(ctx)
}

// Cleanup implements caddy.CleanerUpper.
func (c *ClientVerifier) Cleanup() error {
	c.verifier.unload()
	return nil
}

// VerifyClientCertificate implements caddytls.ClientCertificateVerifier. Caddy calls it on every
// handshake with a client certificate, and does not resume such sessions.
func (c *ClientVerifier) VerifyClientCertificate(rawCerts [][]byte, verifiedChains [][]*x509.Certificate) error {
	v, done, err := c.verifier.use()
	if err != nil {
		return err
	}
	defer done()
	if c.Disconnect && len(verifiedChains) > 0 {
		admitted.add(verifiedChains[0][0], admission{specKey: c.specKey, verifier: c.verifier})
	}
	return v.VerifyPeerCertificate(rawCerts, verifiedChains)
}

var (
	_ caddytls.ClientCertificateVerifier = (*ClientVerifier)(nil)
	_ caddy.Provisioner                  = (*ClientVerifier)(nil)
	_ caddy.CleanerUpper                 = (*ClientVerifier)(nil)
)
