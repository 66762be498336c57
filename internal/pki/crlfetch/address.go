package crlfetch

import "net/netip"

// isPublic reports whether addr is an ordinary unicast address on the Internet, going by IANA's registries of
// special-purpose addresses.
func isPublic(addr netip.Addr) bool {
	if !addr.IsValid() || addr.Zone() != "" {
		return false
	}
	addr = addr.Unmap()
	// On an IPv6-only network every IPv4 server is reached through NAT64.
	if within(addr, "64:ff9b::/96") {
		b := addr.As16()
		addr = netip.AddrFrom4([4]byte(b[12:]))
	}
	if addr.Is6() {
		return within(addr, "2000::/3") && !within(addr,
			"2001::/23",     // protocol assignments, Teredo among them
			"2001:db8::/32", // documentation
			"2002::/16",     // 6to4
			"3fff::/20",     // documentation
		)
	}
	return !within(addr,
		"0.0.0.0/8",        // this network
		"10.0.0.0/8",       // private
		"100.64.0.0/10",    // carrier-grade NAT
		"127.0.0.0/8",      // loopback
		"168.63.129.16/32", // Azure's host services
		"169.254.0.0/16",   // link-local
		"172.16.0.0/12",    // private
		"192.0.0.0/24",     // protocol assignments
		"192.0.2.0/24",     // documentation
		"192.88.99.0/24",   // 6to4 relays
		"192.168.0.0/16",   // private
		"198.18.0.0/15",    // benchmarking
		"198.51.100.0/24",  // documentation
		"203.0.113.0/24",   // documentation
		"224.0.0.0/3",      // multicast, reserved and broadcast
	)
}

func within(addr netip.Addr, prefixes ...string) bool {
	for _, p := range prefixes {
		if netip.MustParsePrefix(p).Contains(addr) {
			return true
		}
	}
	return false
}
