package serving

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// A Client is whoever has one IPv4 address, or one IPv6 network of 64 bits.
type Client netip.Addr

// ClientAt returns the client that has an address.
func ClientAt(addr netip.Addr) Client {
	if !addr.Is6() {
		return Client(addr)
	}
	return Client(netip.PrefixFrom(addr, 64).Masked().Addr())
}

// parseAddress takes an address with or without a port. It returns the zero Addr for anything else.
func parseAddress(text string) netip.Addr {
	text = strings.TrimSpace(text)
	addr, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		addr = withPort.Addr()
	}
	return addr.Unmap().WithZone("")
}

// Proxies are the networks whose X-Forwarded-For is believed.
type Proxies []netip.Prefix

func (p Proxies) has(addr netip.Addr) bool {
	return slices.ContainsFunc(p, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// ClientOf reads X-Forwarded-For from the right, and only as far as trusted proxies wrote it. The
// client itself chose what stands further left.
func (p Proxies) ClientOf(r *http.Request) Client {
	addr := parseAddress(r.RemoteAddr)
	if !p.has(addr) {
		return ClientAt(addr)
	}
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		before := parseAddress(hop)
		if !before.IsValid() || !p.has(addr) {
			break
		}
		addr = before
	}
	return ClientAt(addr)
}
