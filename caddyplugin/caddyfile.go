package caddyplugin

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// A block is a name and, in braces, options that take one line each.
type block struct {
	options map[string]option
	other   func(caddyfile.Segment) error // nil if no other option is allowed
	paths   func() []string               // of the files named so far; check is skipped if one has a placeholder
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
	if slices.ContainsFunc(b.paths(), hasPlaceholder) {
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
