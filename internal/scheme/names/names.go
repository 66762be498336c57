// Package names gives each host, address, e-mail address and URI one spelling, and turns it into
// a key of the search tree. No other package normalises names.
//
// Names from certificates are folded with ASCII rules only. They are hashed into the log for
// good, so they must not depend on Unicode tables that change between releases.
package names

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"strings"
)

// MaxLength bounds the normalised text of a name.
const MaxLength = 1024

// A Kind is a namespace. Its value is the first byte of a key.
type Kind byte

// The kinds of name.
const (
	CommonName Kind = 'c'
	DNS        Kind = 'd'
	Email      Kind = 'e'
	IP         Kind = 'i'
	URI        Kind = 'u'
)

// Normalised text never holds these bytes, which makes the set of keys prefix-free.
const (
	endOfName  = 0x00
	endOfLabel = 0x01
)

// A Name is a normalised name. Its text is printable ASCII.
type Name struct {
	Kind Kind
	Text string
}

// New normalises a name as a certificate spells it. For IP, raw is the binary address.
func New(kind Kind, raw []byte) Name {
	switch kind {
	case DNS:
		raw = bytes.TrimRight(raw, ".")
	case IP:
		if addr, ok := netip.AddrFromSlice(raw); ok {
			return fromAddr(addr)
		}
		return Name{Kind: IP, Text: hex.EncodeToString(raw)}
	}
	return Name{Kind: kind, Text: fold(raw)}
}

func fromAddr(addr netip.Addr) Name {
	return Name{Kind: IP, Text: addr.WithZone("").Unmap().String()}
}

// FromCommonName files a subject's common name as the host or address that it spells, if any.
func FromCommonName(raw []byte) Name {
	if addr, err := netip.ParseAddr(string(raw)); err == nil && addr.Zone() == "" {
		return fromAddr(addr)
	}
	if host := New(DNS, raw); isHost(host.Text) {
		return host
	}
	return New(CommonName, raw)
}

// fold puts ASCII letters in lower case, and writes each unprintable byte as %xx.
func fold(raw []byte) string {
	var b strings.Builder
	b.Grow(len(raw))
	for _, c := range raw {
		switch {
		case c < ' ' || c > '~':
			b.Write(hex.AppendEncode([]byte("%"), []byte{c}))
		case 'A' <= c && c <= 'Z':
			b.WriteByte(c + 'a' - 'A')
		default:
			b.WriteByte(c)
		}
	}
	return b.String()
}

func isHost(text string) bool {
	for label := range strings.SplitSeq(text, ".") {
		if label == "" || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_*") != "" {
			return false
		}
	}
	return true
}

// String returns a spelling that Parse reads back as n.
func (n Name) String() string {
	if plain, err := Parse(n.Text); err == nil && plain == n {
		return n.Text
	}
	return n.Kind.tag() + n.Text
}

func (k Kind) tag() string {
	switch k {
	case CommonName:
		return "cn:"
	case DNS:
		return "dns:"
	case Email:
		return "email:"
	case IP:
		return "ip:"
	case URI:
		return "uri:"
	}
	return ""
}

// Wildcard returns the wildcard name that covers n, if there can be one.
func (n Name) Wildcard() (Name, bool) {
	first, parent, ok := strings.Cut(n.Text, ".")
	if n.Kind != DNS || !ok || first == "*" {
		return Name{}, false
	}
	return Name{Kind: DNS, Text: "*." + parent}, true
}

// Prefix returns what the keys of n start with, and with subdomains, the keys below n too. The
// labels of a DNS name are reversed, so that a domain and its subdomains are neighbours in the tree.
func (n Name) Prefix(subdomains bool) []byte {
	key := append(make([]byte, 0, len(n.Text)+3+32), byte(n.Kind))
	if n.Kind != DNS {
		return append(append(key, n.Text...), endOfName)
	}
	for rest := n.Text; ; {
		dot := strings.LastIndexByte(rest, '.')
		key = append(append(key, rest[dot+1:]...), endOfLabel)
		if dot < 0 {
			break
		}
		rest = rest[:dot]
	}
	if subdomains {
		return key
	}
	return append(key, endOfName)
}

// Key returns the search-tree key of certificate id under n.
func (n Name) Key(id [32]byte) []byte {
	return append(n.Prefix(false), id[:]...)
}

// SplitKey is the inverse of Key.
func SplitKey(key []byte) (Name, [32]byte, error) {
	end := len(key) - 32 - 1
	if end < 1 {
		return Name{}, [32]byte{}, errors.New("search key is too short")
	}

	kind := Kind(key[0])
	text := string(key[1:end])
	id := [32]byte(key[end+1:])
	if kind == DNS {
		labels := strings.Split(strings.TrimSuffix(text, string(rune(endOfLabel))), string(rune(endOfLabel)))
		slices.Reverse(labels)
		text = strings.Join(labels, ".")
	}
	n := Name{Kind: kind, Text: fold([]byte(text))}
	if kind.tag() == "" || !bytes.Equal(n.Key(id), key) {
		return Name{}, [32]byte{}, errors.New("search key is not normalised")
	}
	return n, id, nil
}

// Select returns the prefix that a query asks for: the key of id if that is not zero, and
// otherwise Prefix.
func (n Name) Select(subdomains bool, id [32]byte) []byte {
	if id != [32]byte{} {
		return n.Key(id)
	}
	return n.Prefix(subdomains)
}
