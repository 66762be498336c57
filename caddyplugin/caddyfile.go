package caddyplugin

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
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
	return block{check: check, logs: &a.Logs, options: map[string]option{
		"log":              logsOption(&a.Logs),
		"carrier":          single(func(arg string) error { return a.Carrier.UnmarshalText([]byte(arg)) }),
		"compact":          flagOption(&a.Compact),
		"sct":              flagOption(&a.SCT),
		"refresh_interval": durationOption(&a.RefreshInterval),
		"wait":             waitOption(&a.Wait),
		"include":          namesOption(&a.Include),
		"exclude":          namesOption(&a.Exclude),
	}}.parse(d)
}

// UnmarshalCaddyfile reads, inside client_auth:
//
//	verifier ctstaple {
//		log <file...>
//		min_logs <n>
//		max_age <duration>
//		require_presence
//		poll_revocations <duration>
//		report_only
//	}
func (c *ClientVerifier) UnmarshalCaddyfile(d *caddyfile.Dispenser) error { return c.block().parse(d) }

// UnmarshalCaddyfile reads "transport ctstaple", which takes the options of [ClientVerifier] and
// those of "transport http".
func (t *Transport) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	b := t.block()
	b.other = t.parseHTTPOption
	if err := b.parse(d); err != nil {
		return err
	}
	return t.checkHTTP()
}

// parseHTTPOption passes one option to the HTTP transport, wrapped in "http { }" because that
// transport reads only whole blocks.
func (t *Transport) parseHTTPOption(segment caddyfile.Segment) error {
	first, last := segment[0], segment[len(segment)-1]
	opening := caddyfile.Segment{
		{File: first.File, Line: first.Line - 1, Text: "http"},
		{File: first.File, Line: first.Line - 1, Text: "{"},
	}
	closing := caddyfile.Segment{{File: first.File, Line: last.Line + 1, Text: "}"}}

	d := caddyfile.NewDispenser(slices.Concat(opening, segment, closing))
	if err := t.HTTPTransport.UnmarshalCaddyfile(d); err != nil {
		return err
	}
	return at(first, t.checkHTTP())
}

func (p *Policy) block() block {
	check := func() error {
		_, err := p.verifierConfig()
		return err
	}
	return block{check: check, logs: &p.Logs, options: map[string]option{
		"log":              logsOption(&p.Logs),
		"min_logs":         countOption(&p.MinLogs),
		"max_age":          durationOption(&p.MaxAge),
		"require_presence": flagOption(&p.RequirePresence),
		"poll_revocations": durationOption(&p.PollRevocations),
		"report_only":      flagOption(&p.ReportOnly),
	}}
}

// A block is a name and, in braces, options that take one line each.
type block struct {
	options map[string]option
	other   func(caddyfile.Segment) error // nil if no other option is allowed
	logs    *[]string                     // the paths read so far; check is skipped if one has a placeholder
	check   func() error                  // of the options together
}

// An option stores the arguments of one line.
type option func(args []string) error

func (b block) parse(d *caddyfile.Dispenser) error {
	d.Next()
	start := d.Token()
	if d.NextArg() {
		return d.Errf("unexpected %q: the options of ctstaple go in a block", d.Val())
	}
	for d.NextBlock(0) {
		if err := b.parseOption(d); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(*b.logs, hasPlaceholder) {
		return nil
	}
	return at(start, b.check())
}

func (b block) parseOption(d *caddyfile.Dispenser) error {
	name := d.Token()
	set, ok := b.options[name.Text]
	switch {
	case ok:
		if err := set(d.RemainingArgs()); err != nil {
			return at(name, fmt.Errorf("%s: %w", name.Text, err))
		}
		if d.NextBlock(d.Nesting()) {
			return at(name, fmt.Errorf("%s takes no block", name.Text))
		}
		return nil
	case b.other != nil:
		return b.other(d.NextSegment())
	}
	return d.Errf("unknown option %q; the options are %s", name.Text, strings.Join(slices.Sorted(maps.Keys(b.options)), ", "))
}

// at adds a token's file and line to an error.
func at(token caddyfile.Token, err error) error {
	if err == nil {
		return nil
	}
	d := caddyfile.NewDispenser([]caddyfile.Token{token})
	d.Next()
	return d.WrapErr(err)
}

// hasPlaceholder reports whether a path is known only when Caddy runs.
func hasPlaceholder(path string) bool { return strings.Contains(path, "{") }

func logsOption(paths *[]string) option {
	return func(args []string) error {
		*paths = append(*paths, args...)
		if slices.ContainsFunc(args, hasPlaceholder) {
			return nil
		}
		_, err := loadLogs(args)
		return err
	}
}

func namesOption(names *[]string) option {
	return func(args []string) error {
		if len(args) == 0 {
			return errors.New("it takes at least one name")
		}
		*names = append(*names, args...)
		_, err := parsePatterns(args)
		return err
	}
}

func flagOption(flag *bool) option {
	return func(args []string) error {
		*flag = true
		if len(args) > 0 {
			return errors.New("it takes no value")
		}
		return nil
	}
}

// single makes an option that takes one value and may be set once.
func single(set func(arg string) error) option {
	var seen bool
	return func(args []string) error {
		if len(args) != 1 {
			return errors.New("it takes one value")
		}
		if seen {
			return errors.New("it is set twice")
		}
		seen = true
		return set(args[0])
	}
}

func countOption(count *int) option {
	return single(func(arg string) (err error) {
		*count, err = strconv.Atoi(arg)
		if err != nil || *count < 1 {
			return fmt.Errorf("%q is not a positive number", arg)
		}
		return nil
	})
}

func durationOption(duration *caddy.Duration) option {
	return single(func(arg string) error { return parseDuration(arg, duration) })
}

func waitOption(wait *caddy.Duration) option {
	return single(func(arg string) error {
		if arg == "off" {
			*wait = -1
			return nil
		}
		return parseDuration(arg, wait)
	})
}

func parseDuration(arg string, into *caddy.Duration) error {
	d, err := caddy.ParseDuration(arg)
	if err != nil || d <= 0 {
		return fmt.Errorf("%q is not a positive duration, such as 30s or 5m", arg)
	}
	*into = caddy.Duration(d)
	return nil
}

var (
	_ caddyfile.Unmarshaler = (*App)(nil)
	_ caddyfile.Unmarshaler = (*ClientVerifier)(nil)
	_ caddyfile.Unmarshaler = (*Transport)(nil)
)
