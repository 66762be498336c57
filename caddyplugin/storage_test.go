package caddyplugin

import (
	"context"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/certmagic"
)

func init() { caddy.RegisterModule(new(startedStorage)) }

// startedStorage is a folder whose certificates cannot be read until their configuration has started.
//
// Caddy starts its apps in random order. The HTTP app at once loads certificates in the background,
// and that races with the start of the TLS and events apps, with our plugin or without. The race
// detector would blame these tests.
type startedStorage struct {
	certmagic.FileStorage
	config caddy.Context
}

func (*startedStorage) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.storage.once_started", New: func() caddy.Module { return new(startedStorage) }}
}

func (s *startedStorage) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if !d.AllArgs(&s.Path) {
		return d.ArgErr()
	}
	return nil
}

func (s *startedStorage) Provision(ctx caddy.Context) error {
	s.config = ctx
	return nil
}

func (s *startedStorage) CertMagicStorage() (certmagic.Storage, error) { return s, nil }

// Load is the first thing that certmagic asks about a certificate.
func (s *startedStorage) Load(ctx context.Context, key string) ([]byte, error) {
	for strings.HasPrefix(key, "certificates/") && !s.hasStarted() && s.config.Err() == nil {
		time.Sleep(time.Millisecond)
	}
	return s.FileStorage.Load(ctx, key)
}

func (s *startedStorage) hasStarted() bool {
	active := caddy.ActiveContext().Context
	return active != nil && active.Done() == s.config.Done()
}
