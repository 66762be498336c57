package caddyplugin

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
	"github.com/caddyserver/certmagic"
)

// managers finds the certmagic.Config with which Caddy manages a name.
type managers struct {
	ctx     caddy.Context
	tls     *caddytls.TLS
	started chan struct{} // closed when Caddy starts the app

	mu      sync.Mutex                                       // guards configs
	configs map[*caddytls.AutomationPolicy]*certmagic.Config // the default policy's is under nil
}

func newManagers(ctx caddy.Context, tlsApp *caddytls.TLS) *managers {
	return &managers{ctx: ctx, tls: tlsApp, started: make(chan struct{}), configs: make(map[*caddytls.AutomationPolicy]*certmagic.Config)}
}

func (m *managers) start() { close(m.started) }

// configFor returns the Config for a name, or nil. It first waits for Caddy to start: the stapler may
// inherit a revoked certificate during provisioning, when Caddy's modules and events are not safe to use.
func (m *managers) configFor(ctx context.Context, name string) *certmagic.Config {
	select {
	case <-m.started:
	case <-ctx.Done():
		return nil
	}

	var policy *caddytls.AutomationPolicy
	policies := m.tls.Automation.Policies
	if i := slices.IndexFunc(policies, func(p *caddytls.AutomationPolicy) bool { return governs(p, name) }); i >= 0 {
		policy = policies[i]
	} else if !certmagic.SubjectQualifiesForPublicCert(name) {
		return nil
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.configs[policy] == nil {
		magic, err := m.configLike(policy)
		if err != nil {
			m.ctx.Slogger().Error("cannot reach the certificate's automation policy", "name", name, "error", err)
			return nil
		}
		m.configs[policy] = magic
	}
	return m.configs[policy]
}

func governs(policy *caddytls.AutomationPolicy, name string) bool {
	subjects := policy.Subjects()
	return len(subjects) == 0 || slices.ContainsFunc(subjects, func(s string) bool { return certmagic.MatchWildcard(name, s) })
}

// configLike returns a Config with a policy's cache, storage, key type and issuers. Caddy shows a
// policy's Config only to its issuers, so a copy of the policy is provisioned with a configReceiver.
func (m *managers) configLike(policy *caddytls.AutomationPolicy) (*certmagic.Config, error) {
	var copied caddytls.AutomationPolicy
	if policy != nil {
		copied = *policy
	}
	issuers := copied.Issuers
	copied.Issuers = nil
	if len(issuers) == 0 {
		var err error
		issuers, err = caddytls.DefaultIssuersProvisioned(m.ctx)
		if err != nil {
			return nil, err
		}
		copied.Issuers = slices.Clone(issuers) // these are new, and need a Config too
	}

	receiver := new(configReceiver)
	copied.Issuers = append(copied.Issuers, receiver)
	copied.OnDemand = false
	copied.Managers = nil
	if err := copied.Provision(m.tls); err != nil {
		return nil, err
	}
	if receiver.config == nil {
		return nil, errors.New("this version of Caddy does not show issuers their certmagic.Config")
	}
	receiver.config.Issuers = issuers
	return receiver.config, nil
}

// A configReceiver is an issuer that only keeps the Config that Caddy gives it. It is never asked to issue.
type configReceiver struct {
	certmagic.Issuer
	config *certmagic.Config
}

// SetConfig implements caddytls.ConfigSetter.
func (r *configReceiver) SetConfig(config *certmagic.Config) { r.config = config }

var _ caddytls.ConfigSetter = (*configReceiver)(nil)
