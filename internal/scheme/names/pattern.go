package names

import (
	"bytes"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// A Pattern is a set of names that lie in one run of the search tree: all their keys start with
// Prefix. The run may hold other names too, so a reader lists all of it and keeps what Matches.
type Pattern struct {
	shape   shape
	name    Name
	network netip.Prefix
	below   bool // adds what is below each name: subdomains, or longer paths
}

type shape int

const (
	oneName    shape = iota
	wildcard         // the hosts below name, but not name itself
	uriStem          // the URIs that start with the text of name
	mailDomain       // the e-mail addresses at the host in name
	network
)

// uriSeparators end a part of a URI, so that /web is above /web/1 but not above /webmail.
const uriSeparators = "/:?#"

// Pattern returns the pattern of n alone or, with subdomains, of n and the hosts below it.
func (n Name) Pattern(subdomains bool) Pattern {
	return Pattern{name: n, below: subdomains && n.Kind == DNS}
}

// Plain returns the name whose Pattern method gives p, if there is one.
func (p Pattern) Plain() (Name, bool) { return p.name, p == p.name.Pattern(p.below) }

// Below reports whether p takes in the names below the ones that String spells.
func (p Pattern) Below() bool { return p.below }

// String returns a spelling of p. Unless p is Plain, ParsePattern reads that and Below back as p.
func (p Pattern) String() string {
	if name, ok := p.Plain(); ok {
		return name.String()
	}

	text := p.name.Text
	switch p.shape {
	case network:
		return p.network.String()
	case mailDomain:
		return "*@" + text
	case wildcard:
		text = "*." + text
	case uriStem:
		text += "*"
	}
	if untagged, err := ParsePattern(text, p.below); err == nil && untagged == p {
		return text
	}
	return p.name.Kind.tag() + text
}

// Matches reports whether n is in the set.
func (p Pattern) Matches(n Name) bool {
	switch p.shape {
	case wildcard:
		return n.Kind == DNS && p.isAbove(n.Text)
	case uriStem:
		return n.Kind == URI && strings.HasPrefix(n.Text, p.name.Text)
	case mailDomain:
		at := strings.LastIndexByte(n.Text, '@')
		domain := strings.TrimRight(n.Text[at+1:], ".")
		return n.Kind == Email && at >= 0 && (domain == p.name.Text || p.below && p.isAbove(domain))
	case network:
		addr, err := netip.ParseAddr(n.Text)
		return n.Kind == IP && err == nil && p.network.Contains(addr)
	}
	return n == p.name || p.below && n.Kind == p.name.Kind && p.isAbove(n.Text)
}

func (p Pattern) isAbove(text string) bool {
	if p.name.Kind == DNS {
		return strings.HasSuffix(text, "."+p.name.Text)
	}
	rest, ok := strings.CutPrefix(text, p.name.Text)
	return ok && strings.IndexAny(rest, uriSeparators) == 0
}

// Prefix returns what the keys of all matching names start with.
func (p Pattern) Prefix() []byte {
	switch {
	case p.shape == network:
		return append([]byte{byte(IP)}, sharedText(p.network)...)
	case p.shape == mailDomain: // an address is filed under its local part
		return []byte{byte(Email)}
	case p.shape == uriStem || p.below && p.name.Kind == URI:
		return bytes.TrimSuffix(p.name.Prefix(false), []byte{endOfName})
	}
	return p.name.Prefix(p.below || p.shape == wildcard)
}

// Anchor returns the name to ask a log for, with its subdomains, to read p's run after a key, or
// from its start if after is empty.
//
// It is for logs that list only names, and not any prefix. A name's listing ends with the key that
// follows the name, so it is also a page of the run, with none left out and at least one new key.
func (p Pattern) Anchor(after []byte) Name {
	if p.shape != mailDomain && p.name.Kind == DNS {
		return p.name
	}
	if last, _, err := SplitKey(after); err == nil {
		return last
	}
	switch p.shape {
	case network:
		return Name{Kind: IP, Text: lowestText(p.network)}
	case mailDomain:
		return Name{Kind: Email}
	}
	return p.name
}

// sharedFields counts the leading octets, or groups, that all addresses of a network spell alike.
// The last is never counted, since no separator follows it; nor is a group of zeros, which may be
// written as "::".
func sharedFields(n netip.Prefix) int {
	if n.Addr().Is4() {
		return min(n.Bits()/8, 3)
	}
	address := n.Addr().As16()
	count := 0
	for count < min(n.Bits()/16, 7) && address[2*count]|address[2*count+1] != 0 {
		count++
	}
	return count
}

// sharedText returns what the text of every address in n starts with. Keys hold an address as
// text, so the run of a network is that of the whole octets or groups that it fixes.
func sharedText(n netip.Prefix) string {
	address := n.Addr().AsSlice()
	var text string
	for i := range sharedFields(n) {
		if n.Addr().Is4() {
			text += strconv.Itoa(int(address[i])) + "."
		} else {
			text += strconv.FormatInt(int64(address[2*i])<<8|int64(address[2*i+1]), 16) + ":"
		}
	}
	return text
}

// lowestText returns the address that sorts first of all that start with sharedText.
func lowestText(n netip.Prefix) string {
	shared := sharedFields(n)
	if shared == 0 {
		return ""
	}
	if n.Addr().Is4() {
		return netip.PrefixFrom(n.Addr(), 8*shared).Masked().Addr().String()
	}

	// "0" sorts before "1" but "::" after both, so the answer depends on which groups are zero: try
	// every choice. The first of the other groups is "1000" before a colon, and "1" at the end.
	var texts []string
	for choice := range 1 << (8 - shared) {
		address := netip.PrefixFrom(n.Addr(), 16*shared).Masked().Addr().As16()
		address[15] = byte(choice & 1)
		for group := shared; group < 7; group++ {
			address[2*group] = byte(choice>>(7-group)&1) << 4
		}
		texts = append(texts, netip.AddrFrom16(address).String())
	}
	return slices.Min(texts)
}
