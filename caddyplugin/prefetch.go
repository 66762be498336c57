package caddyplugin

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/stapler"
)

// A prefetch tells the stapler of certificates before a client asks for them. It passes over
// errors: the stapler reports a certificate that it cannot use, and the first handshake brings any
// that was missed.
type prefetch struct {
	stapler  *stapler.Stapler
	managers *managers

	mu      sync.Mutex // guards started and pending
	started bool
	pending []string // names to look up at the start
}

// configuredNames returns the names in the configuration. Caddy may have cached their certificates
// before the app subscribed to its events.
func configuredNames(httpApp *caddyhttp.App, tlsApp *caddytls.TLS) (names []string) {
	for _, policy := range tlsApp.Automation.Policies {
		names = append(names, policy.Subjects()...)
	}
	for _, server := range httpApp.Servers {
		for _, route := range server.Routes {
			for _, matcher := range slices.Concat(route.MatcherSets...) {
				if hosts, ok := matcher.(*caddyhttp.MatchHost); ok && len(server.TLSConnPolicies) > 0 {
					names = append(names, *hosts...)
				}
			}
		}
	}
	return names
}

func (p *prefetch) subscribe(events *caddyevents.App) error {
	return events.Subscribe(&caddyevents.Subscription{
		Events:   []string{"started", "cert_obtained", "cached_managed_cert", "cached_unmanaged_cert"},
		Handlers: []caddyevents.Handler{p},
	})
}

// start runs when all apps have started. Only then is it known which names Caddy manages, and only
// then does a log that is served through this Caddy answer.
func (p *prefetch) start() {
	managed := p.managers.start()

	p.mu.Lock()
	names := slices.Concat(p.pending, managed)
	p.pending = nil
	p.started = true
	p.mu.Unlock()
	p.addCached(names)
}

// Handle implements caddyevents.Handler.
func (p *prefetch) Handle(ctx context.Context, e caddy.Event) error {
	if e.Name() == "started" {
		if e.Origin() == nil { // Caddy's own, and not a module's of the same name
			p.start()
		}
		return nil
	}

	names, _ := e.Data["sans"].([]string)
	p.mu.Lock()
	started := p.started
	if !started {
		p.pending = append(p.pending, names...)
	}
	p.mu.Unlock()
	if !started {
		return nil
	}

	p.addCached(names)
	// A renewed certificate is announced only once, when it is in storage but not yet in the cache.
	if key, ok := e.Data["certificate_path"].(string); ok {
		name, _ := e.Data["identifier"].(string)
		p.addStored(ctx, name, key)
	}
	return nil
}

func (p *prefetch) addCached(names []string) {
	for _, name := range names {
		for _, cert := range caddytls.AllMatchingCertificates(strings.ToLower(name)) {
			_ = p.stapler.Add(&cert.Certificate)
		}
	}
}

func (p *prefetch) addStored(ctx context.Context, name, key string) {
	magic := p.managers.configFor(ctx, name)
	if magic == nil {
		return
	}
	data, err := magic.Storage.Load(ctx, key)
	if err != nil {
		return
	}
	file, err := certfile.Parse(key, data, certfile.Options{})
	if err != nil {
		return
	}
	certs, err := file.Chain()
	if err != nil {
		return
	}
	_ = p.stapler.Add(&tls.Certificate{Certificate: chain.Chain(certs).Raw()})
}

// isCached reports whether Caddy still holds a certificate.
func isCached(leaf *x509.Certificate) bool {
	name := leaf.Subject.CommonName
	if len(leaf.DNSNames) > 0 {
		name = leaf.DNSNames[0]
	} else if len(leaf.IPAddresses) > 0 {
		name = leaf.IPAddresses[0].String()
	}
	return slices.ContainsFunc(caddytls.AllMatchingCertificates(strings.ToLower(name)),
		func(cached certmagic.Certificate) bool { return leaf.Equal(cached.Leaf) })
}
