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
	started chan struct{}

	mu      sync.Mutex
	configs map[*caddytls.AutomationPolicy]*certmagic.Config // the default policy's is under nil
}

// configFor waits for the start. A revoked certificate may be inherited while Caddy is provisioning,
// when its modules and events are not safe to use.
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
		magic, err := m.twin(policy)
		if err != nil {
			m.ctx.Slogger().Error("cannot reach the certificate's automation policy", "name", name, "error", err)
			return nil
		}
		if m.configs == nil {
			m.configs = make(map[*caddytls.AutomationPolicy]*certmagic.Config)
		}
		m.configs[policy] = magic
	}
	return m.configs[policy]
}

func governs(policy *caddytls.AutomationPolicy, name string) bool {
	subjects := policy.Subjects()
	return len(subjects) == 0 || slices.ContainsFunc(subjects, func(s string) bool { return certmagic.MatchWildcard(name, s) })
}

// twin returns a Config with a policy's cache, storage, key type and issuers. Caddy shows a policy's
// Config only to its issuers, so a copy of the policy is provisioned with one that just looks.
func (m *managers) twin(policy *caddytls.AutomationPolicy) (*certmagic.Config, error) {
	var copied caddytls.AutomationPolicy
	if policy != nil {
		copied = *policy
	}
	issuers, looker := copied.Issuers, new(onlooker)
	copied.Issuers = nil
	if len(issuers) == 0 {
		var err error
		if issuers, err = caddytls.DefaultIssuersProvisioned(m.ctx); err != nil {
			return nil, err
		}
		copied.Issuers = slices.Clone(issuers) // these are new, and need a Config too
	}
	copied.Issuers = append(copied.Issuers, looker)
	copied.OnDemand, copied.Managers = false, nil
	if err := copied.Provision(m.tls); err != nil {
		return nil, err
	}
	if looker.config == nil {
		return nil, errors.New("this version of Caddy does not show issuers their certmagic.Config")
	}
	looker.config.Issuers = issuers
	return looker.config, nil
}

// An onlooker is never asked to issue.
type onlooker struct {
	certmagic.Issuer
	config *certmagic.Config
}

// SetConfig implements caddytls.ConfigSetter.
func (o *onlooker) SetConfig(config *certmagic.Config) { o.config = config }

var _ caddytls.ConfigSetter = (*onlooker)(nil)
