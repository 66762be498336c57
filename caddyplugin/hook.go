package caddyplugin

import (
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/ctstaple/ctstaple/stapler"
)

type getCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error)

// hook wraps GetCertificate in every connection policy, which serve both TCP and QUIC. Caddy
// exports that field but does not promise to keep using it, so a spare policy is tried first.
func hook(ctx caddy.Context, app *caddyhttp.App, s *stapler.Stapler) error {
	spare := caddytls.ConnectionPolicies{new(caddytls.ConnectionPolicy)}
	if err := spare.Provision(ctx); err != nil {
		return err
	}
	if err := tryHook(spare, func() *tls.Config { return spare.TLSConfig(ctx) }); err != nil {
		return err
	}
	for name, server := range app.Servers {
		if err := wrapPolicies(server.TLSConnPolicies, s.Wrap); err != nil {
			return fmt.Errorf("server %s: %w", name, err)
		}
	}
	return nil
}

func wrapPolicies(policies caddytls.ConnectionPolicies, wrap func(getCertificate) getCertificate) error {
	for i, policy := range policies {
		if policy.TLSConfig == nil || policy.TLSConfig.GetCertificate == nil {
			return fmt.Errorf("TLS connection policy %d has no GetCertificate to wrap", i)
		}
		policy.TLSConfig.GetCertificate = wrap(policy.TLSConfig.GetCertificate)
	}
	return nil
}

// tryHook checks that a listener made from policies would call a wrapped GetCertificate.
func tryHook(policies caddytls.ConnectionPolicies, listenerConfig func() *tls.Config) error {
	marker := new(tls.Certificate)
	err := wrapPolicies(policies, func(getCertificate) getCertificate {
		return func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return marker, nil }
	})
	if err != nil {
		return err
	}

	config := listenerConfig()
	hello := new(tls.ClientHelloInfo)
	if config.GetConfigForClient != nil {
		config, err = config.GetConfigForClient(hello)
		if err != nil {
			return err
		}
	}
	if config != nil && config.GetCertificate != nil {
		if got, _ := config.GetCertificate(hello); got == marker {
			return nil
		}
	}
	return errors.New("handshakes do not go through the connection policy's GetCertificate")
}
