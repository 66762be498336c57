package caddyplugin

import (
	"crypto/x509"
	"fmt"
	"slices"
	"strings"

	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
)

// A filter picks the certificates whose names may be published.
type filter struct{ include, exclude []pattern }

type pattern struct {
	name      names.Name
	onlyBelow bool // it covers the subdomains of name, but not name itself
}

func newFilter(include, exclude []string) (filter, error) {
	included, err := parsePatterns(include)
	if err != nil {
		return filter{}, err
	}
	excluded, err := parsePatterns(exclude)
	if err != nil {
		return filter{}, err
	}
	return filter{include: included, exclude: excluded}, nil
}

func parsePatterns(texts []string) ([]pattern, error) {
	patterns := make([]pattern, len(texts))
	for i, text := range texts {
		host, onlyBelow := strings.CutPrefix(text, "*.")
		name, err := names.Host(host)
		if err != nil || strings.Contains(host, "*") || onlyBelow && name.Kind != names.DNS {
			return nil, fmt.Errorf(`%q is not an IP address, a domain, or "*." and a domain`, text)
		}
		patterns[i] = pattern{name: name, onlyBelow: onlyBelow}
	}
	return patterns, nil
}

func covers(patterns []pattern, name names.Name) bool {
	return slices.ContainsFunc(patterns, func(p pattern) bool {
		return name == p.name && !p.onlyBelow ||
			name.Kind == names.DNS && p.name.Kind == names.DNS && strings.HasSuffix(name.Text, "."+p.name.Text)
	})
}

// allows reports whether leaf may be logged. One name is enough to keep it out, since logging a
// certificate publishes all of its names.
func (f filter) allows(leaf *x509.Certificate) bool {
	facts, err := tbs.Parse(leaf.RawTBSCertificate)
	if err != nil {
		return len(f.include)+len(f.exclude) == 0
	}
	for _, name := range facts.Names {
		if covers(f.exclude, name) || len(f.include) > 0 && !covers(f.include, name) {
			return false
		}
	}
	return !covers(f.exclude, names.FromCommonName([]byte(leaf.Subject.CommonName)))
}
