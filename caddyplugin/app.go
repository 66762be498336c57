package caddyplugin

import (
	"errors"
	"fmt"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/x509ext"
)

// App staples proofs of currency to the certificates of all of Caddy's HTTPS servers, and has a
// managed certificate replaced when a log or a cosigner proves it revoked.
type App struct {
	// Paths of log.json files. Each log contributes one staple.
	Logs []string `json:"logs,omitempty"`

	// Paths of committee.json files. Each committee cosigns the staples of its log.
	Committees []string `json:"committees,omitempty"`

	// Path of a file of CAs to trust for the logs' and the cosigners' own HTTPS, besides the system's.
	LogRoots string `json:"log_roots,omitempty"`

	// How staples travel: "x509" (the default) or "tls".
	Carrier x509ext.Carrier `json:"carrier,omitempty"`

	// Leave out the proof of presence.
	Compact bool `json:"compact,omitempty"`

	// Also serve each log's signed certificate timestamp.
	SCT bool `json:"sct,omitempty"`

	// The time between fetches. Default: 5m, or a quarter of the log's validity if that is less.
	RefreshInterval caddy.Duration `json:"refresh_interval,omitempty"`

	// The longest that a handshake waits for a certificate's first staple. Default: 2s. If it is
	// negative, none waits.
	Wait caddy.Duration `json:"wait,omitempty"`

	// If set, a certificate is logged and stapled only if these cover all of its names. Each is an
	// IP address, a domain with its subdomains, or "*." and a domain for the subdomains alone.
	Include []string `json:"include,omitempty"`

	// A certificate is neither logged nor stapled if these cover any of its names.
	Exclude []string `json:"exclude,omitempty"`

	stapler  *stapler.Stapler
	managers *managers
	events   *events
	prefetch *prefetch
}

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appName, New: func() caddy.Module { return new(App) }}
}

// Provision hooks into the HTTP app's servers. It gives the stapler no certificate that the running
// configuration does not have, so that "caddy validate" contacts nobody.
func (a *App) Provision(ctx caddy.Context) error {
	cfg, err := a.staplerConfig()
	if err != nil {
		return err
	}
	tlsApp, err := loadApp[*caddytls.TLS](ctx.App, "tls")
	if err != nil {
		return err
	}
	httpApp, err := loadApp[*caddyhttp.App](ctx.AppIfConfigured, "http")
	if errors.Is(err, caddy.ErrNotConfigured) {
		httpApp = new(caddyhttp.App)
	} else if err != nil {
		return err
	}

	a.managers = newManagers(ctx, tlsApp)
	a.events, err = newEvents(ctx)
	if err != nil {
		return err
	}

	cfg.Logger = ctx.Slogger()
	cfg.Storage = ctx.Storage()
	cfg.OnEvent = a.events.queue
	cfg.ManagerFor = a.managers.configFor
	cfg.Serving = isCached
	a.stapler, err = stapler.New(cfg)
	if err != nil {
		return err
	}
	if running, err := appOf(caddy.ActiveContext()); err == nil {
		a.stapler.Inherit(running.stapler) // this is a reload
	}

	a.prefetch = &prefetch{stapler: a.stapler, managers: a.managers, pending: configuredNames(httpApp, tlsApp)}
	if err := a.prefetch.subscribe(a.events.app); err != nil {
		return err
	}
	if err := hook(ctx, httpApp, a.stapler); err != nil {
		return fmt.Errorf("this version of Caddy cannot be made to staple: %w", err)
	}
	return ctx.GetMetricsRegistry().Register(newCollector(a.stapler))
}

// staplerConfig checks and converts what the user wrote.
func (a *App) staplerConfig() (stapler.Config, error) {
	logs, err := loadLogs(a.Logs)
	if err != nil {
		return stapler.Config{}, err
	}
	committees, err := loadCommittees(a.Committees)
	if err != nil {
		return stapler.Config{}, err
	}
	roots, err := loadLogRoots(a.LogRoots)
	if err != nil {
		return stapler.Config{}, err
	}
	filter, err := newFilter(a.Include, a.Exclude)
	if err != nil {
		return stapler.Config{}, err
	}
	return stapler.Config{
		Logs:            logs,
		Committees:      committees,
		LogRoots:        poolOf(roots),
		Carrier:         a.Carrier,
		Compact:         a.Compact,
		SCT:             a.SCT,
		Include:         filter.allows,
		RefreshInterval: time.Duration(a.RefreshInterval),
		Wait:            time.Duration(a.Wait),
	}, nil
}

// Start begins to pass events on. Certificates are fetched ahead and replaced only once Caddy has
// started all of its apps.
func (a *App) Start() error {
	go a.events.run()
	return nil
}

// Stop ends the background work while Caddy's certificate cache, which it reads, still exists.
// Servers that are draining go on serving the last staples.
func (a *App) Stop() error { return a.stapler.Close() }

// Cleanup ends the background work of a configuration that was never started.
func (a *App) Cleanup() error {
	if a.stapler == nil {
		return nil
	}
	return a.stapler.Close()
}

func appOf(ctx caddy.Context) (*App, error) { return loadApp[*App](ctx.AppIfConfigured, appName) }

// loadApp gives a type to what ctx.App or ctx.AppIfConfigured returns.
func loadApp[T caddy.App](load func(string) (any, error), name string) (app T, err error) {
	loaded, err := load(name)
	if err != nil {
		return app, err
	}
	app, ok := loaded.(T)
	if !ok {
		return app, fmt.Errorf("the %s app is a %T, not a %T", name, loaded, app)
	}
	return app, nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
