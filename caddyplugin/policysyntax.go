package caddyplugin

import (
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// UnmarshalCaddyfile reads, inside client_auth:
//
//	verifier ctstaple {
//		log <file...>
//		committee <file...>
//		log_roots <file>
//		min_logs <n>
//		max_age <duration>
//		require_presence
//		poll_revocations <duration>
//		follow_revocations
//		fetch
//		submit
//		disconnect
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
	paths := func() []string { return slices.Concat(p.Logs, p.Committees, []string{p.LogRoots}) }
	return block{check: check, paths: paths, options: map[string]option{
		"log":                logsOption(&p.Logs),
		"committee":          committeesOption(&p.Committees),
		"log_roots":          logRootsOption(&p.LogRoots),
		"min_logs":           countOption(&p.MinLogs),
		"max_age":            durationOption(&p.MaxAge),
		"require_presence":   flagOption(&p.RequirePresence),
		"poll_revocations":   durationOption(&p.PollRevocations),
		"follow_revocations": flagOption(&p.FollowRevocations),
		"fetch":              flagOption(&p.Fetch),
		"submit":             flagOption(&p.Submit),
		"disconnect":         flagOption(&p.Disconnect),
		"report_only":        flagOption(&p.ReportOnly),
	}}
}

var (
	_ caddyfile.Unmarshaler = (*ClientVerifier)(nil)
	_ caddyfile.Unmarshaler = (*Transport)(nil)
)
