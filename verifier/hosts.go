package verifier

import (
	"fmt"
	"strings"

	"github.com/ctstaple/ctstaple/internal/scheme/names"
)

// A hostSet is normalised domains and IP addresses. The empty set stands for every host.
type hostSet map[string]bool

func parseHosts(hosts []string) (hostSet, error) {
	set := hostSet{}
	for _, host := range hosts {
		name, ok := names.Dialed(host)
		if !ok {
			return nil, fmt.Errorf("%q in Hosts is not a domain or an IP address: write example.com, with no scheme, port or wildcard, and its subdomains are covered too", host)
		}
		set[name.Text] = true
	}
	return set, nil
}

// Enforces reports whether Config.Hosts covers a server. It is true for a host that is empty or
// not understood.
func (v *Verifier) Enforces(host string) bool { return !v.hosts.exempts(host) }

// exempts reports whether host is known to be outside the set.
func (s hostSet) exempts(host string) bool {
	if len(s) == 0 || host == "" {
		return false
	}
	name, ok := names.Dialed(host)
	if !ok {
		return false
	}
	for domain := name.Text; !s[domain]; {
		_, parent, found := strings.Cut(domain, ".")
		if !found {
			return true
		}
		domain = parent
	}
	return false
}

func isAddress(host string) bool {
	name, ok := names.Dialed(host)
	return ok && name.Kind == names.IP
}
