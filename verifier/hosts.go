package verifier

import (
	"fmt"
	"net/netip"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// A hostSet is normalised domains and IP addresses. The empty set stands for every host.
type hostSet map[string]bool

func parseHosts(hosts []string) (hostSet, error) {
	set := hostSet{}
	for _, host := range hosts {
		normal, ok := normalizeHost(host)
		if !ok {
			return nil, fmt.Errorf("%q in Hosts is not a domain or an IP address: write example.com, with no scheme, port or wildcard, and its subdomains are covered too", host)
		}
		set[normal] = true
	}
	return set, nil
}

// exempts reports whether host is known to be outside the set.
func (s hostSet) exempts(host string) bool {
	if len(s) == 0 || host == "" {
		return false
	}
	host, ok := normalizeHost(host)
	if !ok {
		return false
	}
	for more := true; more; _, host, more = strings.Cut(host, ".") {
		if s[host] {
			return false
		}
	}
	return true
}

// normalizeHost gives each host one spelling. It does not allocate for a domain that has it.
func normalizeHost(host string) (string, bool) {
	if isDomain(host) {
		return host, true
	}
	if addr, ok := parseAddr(host); ok {
		return addr.WithZone("").Unmap().String(), true
	}
	// net/http maps Unicode with this profile too, but leaves ASCII, such as underscores, alone.
	if strings.ContainsFunc(host, func(r rune) bool { return r >= utf8.RuneSelf }) {
		var err error
		valid := utf8.ValidString(host)
		if host, err = idna.Lookup.ToASCII(host); err != nil || !valid {
			return "", false
		}
	}
	host = strings.ToLower(strings.TrimRight(host, "."))
	return host, isDomain(host)
}

func parseAddr(host string) (netip.Addr, bool) {
	if len(host) > 2 && host[0] == '[' && host[len(host)-1] == ']' {
		host = host[1 : len(host)-1]
	}
	addr, err := netip.ParseAddr(strings.TrimRight(host, "."))
	return addr, err == nil
}

// isDomain reports whether host is a domain in lower case. A number at the end makes it an address.
func isDomain(host string) bool {
	var last string
	for last = range strings.SplitSeq(host, ".") {
		if last == "" || strings.Trim(last, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return strings.Trim(last, "0123456789") != ""
}
