package caddyplugin

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
	"github.com/caddyserver/certmagic"
	"golang.org/x/net/idna"

	"github.com/ctstaple/ctstaple/internal/private"
)

var errNotInConfig = errors.New("the running configuration does not manage the name")

// managers says whether Caddy manages a name, and with which certmagic.Config.
type managers struct {
	ctx caddy.Context
	tls *caddytls.TLS

	running chan struct{}   // closed once all of the configuration's apps have started
	names   map[string]bool // those that it manages, other than on demand; set before running is closed
	err     error           // why they are unknown; likewise
}

func newManagers(ctx caddy.Context, tlsApp *caddytls.TLS) *managers {
	return &managers{ctx: ctx, tls: tlsApp, running: make(chan struct{})}
}

// start copies and returns the managed names. It must be called by the goroutine that loads the
// configuration, because Caddy changes them from there without a lock.
func (m *managers) start() []string {
	defer close(m.running)
	managing, err := private.Field[map[string]string](m.tls, "managing")
	if err != nil {
		m.err = err
		m.ctx.Slogger().Error("revoked certificates will not be replaced", "error", err)
	}
	m.names = make(map[string]bool, len(managing))
	for name := range managing {
		m.names[asInCertificate(name)] = true
	}
	return slices.Collect(maps.Keys(m.names))
}

func asInCertificate(name string) string {
	name = strings.ToLower(strings.TrimSpace(name))
	if ip, err := netip.ParseAddr(name); err == nil {
		return ip.Unmap().String()
	}
	if ascii, err := idna.ToASCII(name); err == nil {
		return ascii
	}
	return name
}

// configFor returns the Config for a name, or nil. If the configuration does not manage the name, the
// Config refuses it, as an "ask" endpoint would. It first waits for the configuration to be running:
// the stapler may inherit a revoked certificate in one that Caddy goes on to reject.
func (m *managers) configFor(ctx context.Context, name string) *certmagic.Config {
	select {
	case <-m.running:
	case <-ctx.Done():
		return nil
	}
	if m.err != nil {
		return nil
	}

	magic, err := m.policyConfig(name)
	if err != nil {
		m.ctx.Slogger().Error("cannot reach the certificate's automation policy", "name", name, "error", err)
		return nil
	}
	if magic == nil || magic.OnDemand != nil || m.names[asInCertificate(name)] {
		return magic
	}
	refusing := *magic
	refusing.OnDemand = &certmagic.OnDemandConfig{DecisionFunc: func(context.Context, string) error { return errNotInConfig }}
	return &refusing
}

func (m *managers) policyConfig(name string) (*certmagic.Config, error) {
	policy, err := m.policyFor(name)
	if err != nil {
		return nil, err
	}
	return private.Field[*certmagic.Config](policy, "magic")
}

// policyFor chooses as Caddy does: the first policy that matches, or else one of two defaults.
func (m *managers) policyFor(name string) (*caddytls.AutomationPolicy, error) {
	automation := m.tls.Automation
	for _, policy := range automation.Policies {
		if governs(policy, name) {
			return policy, nil
		}
	}
	if !certmagic.SubjectQualifiesForPublicCert(name) {
		internal, err := private.Field[*caddytls.AutomationPolicy](automation, "defaultInternalAutomationPolicy")
		if internal != nil || err != nil {
			return internal, err
		}
	}
	return private.Field[*caddytls.AutomationPolicy](automation, "defaultPublicAutomationPolicy")
}

func governs(policy *caddytls.AutomationPolicy, name string) bool {
	subjects := policy.Subjects()
	return len(subjects) == 0 || slices.ContainsFunc(subjects, func(s string) bool { return certmagic.MatchWildcard(name, s) })
}
