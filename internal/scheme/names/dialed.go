package names

import (
	"net/netip"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// Dialed normalises the host of a connection, as a URL or a TLS server name gives it. It does not
// allocate for a domain that is already normalised.
//
// Unlike [Host] it reads a name the way net/http does, and refuses what may not be a single host:
// a wildcard, or a name that ends in a number, which some resolvers take for an address.
func Dialed(host string) (Name, bool) {
	if isDomain(host) {
		return Name{Kind: DNS, Text: host}, true
	}
	if addr, err := netip.ParseAddr(strings.TrimRight(unbracket(host), ".")); err == nil {
		return fromAddr(addr), true
	}

	// net/http maps Unicode with this profile too, but leaves ASCII, such as underscores, alone.
	if strings.ContainsFunc(host, func(r rune) bool { return r >= utf8.RuneSelf }) {
		ascii, err := idna.Lookup.ToASCII(host)
		if err != nil || !utf8.ValidString(host) {
			return Name{}, false
		}
		host = ascii
	}
	name := New(DNS, []byte(host))
	return name, isDomain(name.Text)
}

func unbracket(host string) string {
	if len(host) > 2 && host[0] == '[' && host[len(host)-1] == ']' {
		return host[1 : len(host)-1]
	}
	return host
}

// isDomain reports whether text is a normalised host with no wildcard and no number at its end.
func isDomain(text string) bool {
	lastLabel := text[strings.LastIndexByte(text, '.')+1:]
	return isHost(text) && !strings.Contains(text, "*") && strings.Trim(lastLabel, "0123456789") != ""
}
