package stapler

import (
	"context"
	"crypto/tls"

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
		switch event {
		case "cached_managed_cert":
			names, _ := data["sans"].([]string)
			trackCached(s.keeper, magic, names)
		case "cert_obtained":
			name, _ := data["identifier"].(string)
			trackObtained(ctx, s.keeper, magic, name)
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

// trackCached gives k the certificates that certmagic has just cached. Its event holds only their names.
func trackCached(k *keeper, magic *certmagic.Config, names []string) {
	for _, name := range names {
		cached, _ := readCache(magic, name) // a certificate that is missed is tracked at its first handshake
		for _, cert := range cached.managed {
			k.add(cert.Certificate.Certificate)
		}
	}
}

// trackObtained gives k a certificate that is in the storage, but not yet in the cache.
func trackObtained(ctx context.Context, k *keeper, magic *certmagic.Config, name string) {
	sites, _ := readSites(ctx, magic.Storage, magic.Issuers, name) // likewise
	if i := siteToLoad(sites); i >= 0 && !sites[i].damaged {
		k.track(sites[i].raw)
	}
}
