package names

import (
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Search is all that a person means by one name or pattern. The first pattern is the one typed.
type Search []Pattern

// ParseSearch is ParsePattern, and adds what else could stand in for the name: the wildcard that
// covers a host, and for a web URL, the URL as a URI name.
func ParseSearch(typed string, below bool) (Search, error) {
	first, err := ParsePattern(typed, below)
	if err != nil {
		return nil, err
	}

	search := Search{first}
	if name, ok := first.Plain(); ok {
		if covering, ok := name.Wildcard(); ok {
			search = append(search, covering.Pattern(false))
		}
	}
	if uri, ok := webURI(strings.TrimSpace(typed)); ok {
		asURI, err := ParsePattern(URI.tag()+uri, below)
		if err != nil {
			return nil, err
		}
		search = append(search, asURI)
	}
	return search, nil
}

// webURI returns a web URL with its host as a certificate spells it.
func webURI(typed string) (string, bool) {
	u, err := url.Parse(typed)
	if err != nil || !isWebScheme(u.Scheme) {
		return "", false
	}
	host, err := Host(u.Hostname())
	if err != nil || host.Kind != DNS {
		return typed, true
	}
	return strings.Replace(typed, u.Hostname(), host.Text, 1), true
}

// Describe says in words what is searched for. It leaves out the covering wildcard.
func (s Search) Describe() string {
	var parts []string
	for i, p := range s {
		switch {
		case i > 0 && p.name.Kind == DNS:
		case !p.below:
			parts = append(parts, p.String())
		case p.name.Kind == URI:
			parts = append(parts, p.String()+" and the URIs below it")
		default:
			parts = append(parts, p.String()+" and its subdomains")
		}
	}
	return strings.Join(parts, " or ")
}

// Matches reports whether n matches any of the patterns.
func (s Search) Matches(n Name) bool {
	return slices.ContainsFunc(s, func(p Pattern) bool { return p.Matches(n) })
}

// ParsePattern reads what Parse does, and also "*.example.com", "10.0.0.0/8", "*@example.com" and a
// URI that ends in "*" or "/" or has no path. With below, it adds subdomains and longer paths.
//
// It refuses what only looks like a pattern. Taken for a name, that would match nothing, and the
// log would prove it.
func ParsePattern(typed string, below bool) (Pattern, error) {
	if len(typed) > 4*MaxLength {
		return Pattern{}, errTooLong
	}
	if !utf8.ValidString(typed) {
		return Pattern{}, fmt.Errorf("%q is not in UTF-8", typed)
	}
	tag, text := cutTag(typed)
	if (tag == "" || tag == IP.tag()) && looksLikeNetwork(text) {
		return parseNetwork(text)
	}
	if tag == "" || tag == Email.tag() {
		if domain, ok := strings.CutPrefix(strings.TrimPrefix(text, "*"), "@"); ok {
			return parseMailDomain(domain, below)
		}
	}

	name, err := Parse(tag + text)
	switch {
	case err != nil:
		return Pattern{}, err
	case name.Text == "" && name.Kind != CommonName:
		return Pattern{}, fmt.Errorf("%q has no name after the colon", typed)
	case (tag == DNS.tag() || tag == Email.tag()) && strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII }):
		return Pattern{}, fmt.Errorf("certificates spell %q in ASCII: leave out %q to have it converted", text, tag)
	case tag == "" && (name.Kind == URI || name.Kind == Email) && looksLikeMany(name.Text):
		return Pattern{}, fmt.Errorf("%q looks like a list or a regular expression, which cannot be matched; if it is one name, write %s before it", text, name.Kind.tag())
	case name.Kind == URI:
		return uriPattern(name, below)
	case name.Kind == DNS:
		return hostPattern(name, tag, below)
	case strings.Contains(name.Text, "*"):
		return Pattern{}, misplacedStar(text)
	}
	return name.Pattern(false), nil
}

// cutTag splits off a leading "dns:" or the like, in any case, since OpenSSL prints them in capitals.
func cutTag(typed string) (tag, text string) {
	trimmed := strings.TrimSpace(typed)
	for _, kind := range []Kind{CommonName, DNS, Email, IP, URI} {
		if tag := kind.tag(); len(trimmed) >= len(tag) && strings.EqualFold(trimmed[:len(tag)], tag) {
			return tag, strings.TrimLeftFunc(typed, unicode.IsSpace)[len(tag):]
		}
	}
	return "", trimmed
}

// looksLikeMany recognises a list or a regular expression. Hosts need no such check, since none can
// hold these characters.
func looksLikeMany(text string) bool {
	return strings.ContainsAny(text, ` ,\^$|{}`) || strings.HasSuffix(text, ".*") || strings.HasSuffix(text, ".+")
}

func misplacedStar(text string) error {
	return fmt.Errorf(`%q cannot be matched: "*" works only as in *.example.com, *@example.com and spiffe://example.org/ns/*`, text)
}

func hostPattern(name Name, tag string, below bool) (Pattern, error) {
	parent, isWildcard := strings.CutPrefix(name.Text, "*.")
	switch {
	case tag == "" && strings.Contains(name.Text, ".") && consistsOf(name.Text, "0123456789.-*"):
		return Pattern{}, fmt.Errorf("%q is not an IP address: write a network as in 10.0.0.0/8, or a host of that name as dns:%s", name.Text, name.Text)
	case isWildcard && isHost(parent) && !strings.Contains(parent, "*"):
		return Pattern{shape: wildcard, name: Name{Kind: DNS, Text: parent}}, nil
	case tag == DNS.tag():
		return name.Pattern(below), nil
	case strings.Contains(name.Text, "*"):
		return Pattern{}, fmt.Errorf("%w; for a host of just that name, write dns:%s", misplacedStar(name.Text), name.Text)
	}
	return name.Pattern(below), nil
}

func uriPattern(name Name, below bool) (Pattern, error) {
	stem, isStem := strings.CutSuffix(name.Text, "*")
	switch {
	case strings.Contains(stem, "*"):
		return Pattern{}, misplacedStar(name.Text)
	case isStem:
		return Pattern{shape: uriStem, name: Name{Kind: URI, Text: stem}}, nil
	}

	trimmed := strings.TrimRight(name.Text, "/")
	if trimmed == "" || strings.HasSuffix(trimmed, ":") { // as in "spiffe://" or "urn:example:"
		return Pattern{shape: uriStem, name: name}, nil
	}
	_, rest, hasAuthority := strings.Cut(trimmed, "://")
	isDomain := hasAuthority && !strings.Contains(rest, "/")
	return Pattern{name: Name{Kind: URI, Text: trimmed}, below: below || isDomain || trimmed != name.Text}, nil
}

func parseMailDomain(domain string, below bool) (Pattern, error) {
	host, err := Host(domain)
	switch {
	case err != nil || host.Kind != DNS:
		return Pattern{}, fmt.Errorf("%q is not the domain of an e-mail address", domain)
	case strings.Contains(host.Text, "*"):
		return Pattern{}, misplacedStar("@" + domain)
	}
	return Pattern{shape: mailDomain, name: host, below: below}, nil
}

// looksLikeNetwork tells "10.0.0.0/8", and mistakes such as "10/8", from a host with a path.
func looksLikeNetwork(text string) bool {
	host, size, ok := strings.Cut(text, "/")
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	isAddress := err == nil || host != "" && consistsOf(host, "0123456789.")
	return ok && isAddress && strings.IndexAny(size, "0123456789*-+ ") == 0
}

func parseNetwork(text string) (Pattern, error) {
	n, err := netip.ParsePrefix(strings.NewReplacer("[", "", "]", "").Replace(text))
	if err != nil {
		return Pattern{}, fmt.Errorf("%q is not a network such as 10.0.0.0/8 or 2001:db8::/32", text)
	}
	if n.Addr().Is4In6() && n.Bits() >= 96 { // such addresses are filed as IPv4
		n = netip.PrefixFrom(n.Addr().Unmap(), n.Bits()-96)
	}
	if n.IsSingleIP() {
		return fromAddr(n.Addr()).Pattern(false), nil
	}
	return Pattern{shape: network, network: n.Masked()}, nil
}

func consistsOf(text, characters string) bool { return strings.Trim(text, characters) == "" }
