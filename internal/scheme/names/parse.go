package names

import (
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"

	"golang.org/x/net/idna"
)

var errTooLong = fmt.Errorf("name is longer than %d bytes", MaxLength)

// Parse reads a name as a person types it: a host in any case or script, an address, a web URL
// (which stands for its host), any other URI, or an e-mail address. A leading "dns:", "ip:",
// "uri:", "email:" or "cn:" fixes the kind and turns the guessing off.
func Parse(typed string) (Name, error) {
	n, err := parse(typed)
	if err == nil && len(n.Text) > MaxLength {
		return Name{}, errTooLong
	}
	return n, err
}

func parse(typed string) (Name, error) {
	for _, kind := range []Kind{CommonName, DNS, Email, IP, URI} {
		text, ok := strings.CutPrefix(typed, kind.tag())
		if !ok {
			continue
		}
		switch kind {
		case CommonName:
			return FromCommonName([]byte(text)), nil
		case IP:
			if addr, err := netip.ParseAddr(text); err == nil {
				return fromAddr(addr), nil
			}
			if _, err := hex.DecodeString(text); err == nil {
				return Name{Kind: IP, Text: fold([]byte(text))}, nil
			}
			return Name{}, fmt.Errorf("%q is not an IP address", text)
		}
		return New(kind, []byte(text)), nil
	}

	typed = strings.TrimSpace(typed)
	scheme, rest, _ := strings.Cut(typed, ":")
	scheme = strings.ToLower(scheme)
	switch {
	case isWebScheme(scheme):
		u, err := url.Parse(typed)
		if err != nil {
			return Name{}, fmt.Errorf("reading name: %w", err)
		}
		return Host(u.Hostname())
	case scheme == "mailto":
		return email(rest)
	case scheme == "urn" || strings.HasPrefix(rest, "//"):
		return New(URI, []byte(typed)), nil
	}
	host, _, _ := strings.Cut(typed, "/")
	if strings.Contains(host, "@") {
		return email(typed)
	}
	if h, port, err := net.SplitHostPort(host); err == nil && strings.Trim(port, "0123456789") == "" {
		host = h
	}
	return Host(host)
}

func isWebScheme(scheme string) bool {
	return scheme == "http" || scheme == "https" || scheme == "ws" || scheme == "wss"
}

// Host normalises a host name or an IP address as a person types it. Wildcards are allowed.
func Host(host string) (Name, error) {
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return fromAddr(addr), nil
	}
	// Certificates hold "*", "_" and "--", which strict lookup rules forbid.
	ascii, err := idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false)).ToASCII(host)
	if n := New(DNS, []byte(ascii)); err == nil && isHost(n.Text) {
		return n, nil
	}
	return Name{}, fmt.Errorf("%q is not a host name or address (for a common name, write cn:NAME)", host)
}

func email(address string) (Name, error) {
	at := strings.LastIndexByte(address, '@')
	domain, err := Host(address[at+1:])
	if at < 1 || err != nil {
		return Name{}, fmt.Errorf("%q is not an e-mail address", address)
	}
	return New(Email, []byte(address[:at+1]+domain.Text)), nil
}
