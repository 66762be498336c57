package stapler

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"io/fs"

	"github.com/caddyserver/certmagic"
)

// Manage wires s to certmagic, and returns magic.TLSConfig() with stapling added. Staples are
// fetched as soon as a certificate is obtained or loaded and are kept in magic's storage, and a
// certificate that a log proves revoked is replaced.
//
// Manage changes magic.OnEvent, keeping the handler that is there, so call it before magic is in
// use. As with certmagic, add your own protocols to the result's NextProtos.
func (s *Stapler) Manage(magic *certmagic.Config) *tls.Config {
	s.keeper.storeWith(magic)
	s.replacer.manageWith(magic)

	next := magic.OnEvent
	if wants := magic.ShouldEmitFunc; next == nil || wants != nil {
		// Otherwise certmagic would prepare an event for every handshake, just for us to drop.
		magic.ShouldEmitFunc = func(event string) bool { return announcesCertificate(event) || next != nil && wants(event) }
	}
	magic.OnEvent = func(ctx context.Context, event string, data map[string]any) error {
		if announcesCertificate(event) {
			names, _ := data["sans"].([]string)
			if name, ok := data["identifier"].(string); ok {
				names = []string{name}
			}
			trackManaged(ctx, s.keeper, magic, names)
		}
		if next == nil {
			return nil
		}
		return next(ctx, event, data)
	}

	config := magic.TLSConfig()
	config.GetCertificate = s.Wrap(config.GetCertificate)
	return config
}

func announcesCertificate(event string) bool {
	return event == "cert_obtained" || event == "cached_managed_cert"
}

// trackManaged gives k the certificates that certmagic has for names. It reads them from the storage,
// because certmagic's events hold only names and its cache cannot be reached from a Config. A
// certificate that it misses is tracked at its first handshake.
func trackManaged(ctx context.Context, k *keeper, magic *certmagic.Config, names []string) {
	for _, name := range names {
		if id, err := storedChain(ctx, magic, name); err == nil {
			k.track(id.raw)
		}
	}
}

// storedChain returns the chain that certmagic would load for name: the newest of any issuer's.
func storedChain(ctx context.Context, magic *certmagic.Config, name string) (newest identity, err error) {
	for _, issuer := range magic.Issuers {
		data, err := magic.Storage.Load(ctx, certmagic.StorageKeys.SiteCert(issuer.IssuerKey(), name))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return identity{}, err
		}

		var raw [][]byte
		for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
			raw = append(raw, block.Bytes)
		}
		if raw == nil {
			continue
		}
		if id := identify(raw); id.unusable == nil && (newest.raw == nil || id.leaf().NotBefore.After(newest.leaf().NotBefore)) {
			newest = id
		}
	}
	if newest.raw == nil {
		return identity{}, fs.ErrNotExist
	}
	return newest, nil
}
