package caddyplugin

import (
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	"github.com/ctstaple/ctstaple/stapler"
)

func parseGlobalOption(d *caddyfile.Dispenser, earlier any) (any, error) {
	if earlier != nil {
		d.Next()
		return nil, d.Err("ctstaple is configured twice; one block can list several logs")
	}
	app := new(App)
	if err := app.UnmarshalCaddyfile(d); err != nil {
		return nil, err
	}
	return httpcaddyfile.App{Name: appName, Value: caddyconfig.JSON(app, nil)}, nil
}

// UnmarshalCaddyfile reads the global option:
//
//	ctstaple {
//		log <file...>
//		committee <file...>
//		log_roots <file>
//		carrier x509|tls
//		compact
//		sct
//		refresh_interval <duration>
//		wait <duration>|off
//		include <name...>
//		exclude <name...>
//	}
func (a *App) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	check := func() error {
		cfg, err := a.staplerConfig()
		if err != nil {
			return err
		}
		s, err := stapler.New(cfg)
		if err != nil {
			return err
		}
		return s.Close()
	}
	paths := func() []string { return slices.Concat(a.Logs, a.Committees, []string{a.LogRoots}) }
	return block{check: check, paths: paths, options: map[string]option{
		"log":              logsOption(&a.Logs),
		"committee":        committeesOption(&a.Committees),
		"log_roots":        logRootsOption(&a.LogRoots),
		"carrier":          single(func(arg string) error { return a.Carrier.UnmarshalText([]byte(arg)) }),
		"compact":          flagOption(&a.Compact),
		"sct":              flagOption(&a.SCT),
		"refresh_interval": durationOption(&a.RefreshInterval),
		"wait":             waitOption(&a.Wait),
		"include":          namesOption(&a.Include),
		"exclude":          namesOption(&a.Exclude),
	}}.parse(d)
}

var _ caddyfile.Unmarshaler = (*App)(nil)
