package names

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
)

func TestSearchMatches(t *testing.T) {
	for _, tc := range []struct {
		typed   string
		below   bool
		in, out string
	}{
		{"www.example.com", false, "www.example.com *.example.com", "example.com a.www.example.com a.example.com"},
		{"*.Example.com.", false, "a.example.com a.b.example.com *.example.com", "example.com badexample.com *.com a@b.example.com"},
		{"DNS:*.example.com", false, "a.example.com", "example.com"},
		{"*.bücher.example", false, "a.xn--bcher-kva.example", ""},
		{"dns:a*.example.com", false, "a*.example.com", "ab.example.com"},
		{"12345", false, "12345", ""},
		{"spiffe://Example.org", false, "spiffe://example.org spiffe://example.org/a/b", "spiffe://example.org.evil/a spiffe://example.orga example.org"},
		{"URI:spiffe://example.org/ns/", false, "spiffe://example.org/ns spiffe://example.org/ns/a", "spiffe://example.org/nsa"},
		{"spiffe://example.org/web", false, "spiffe://example.org/web", "spiffe://example.org/web/1"},
		{"spiffe://example.org/web", true, "spiffe://example.org/web spiffe://example.org/web/1", "spiffe://example.org/webmail"},
		{"spiffe://example.org/web*", false, "spiffe://example.org/web spiffe://example.org/webmail", "spiffe://example.org/we"},
		{"uri:spiffe://a/b,c", true, "spiffe://a/b,c/d", "spiffe://a/b"},
		{"spiffe://", false, "spiffe://a/b", "urn:a"},
		{"urn:acme:device", true, "urn:acme:device:1", "urn:acme:devices"},
		{"https://example.com/id", false, "uri:https://example.com/id example.com", "uri:https://example.com/id/2"},
		{"https://Bücher.example/ü", false, "uri:https://xn--bcher-kva.example/%C3%BC", ""},
		{"https://example.com", false, "uri:https://example.com/id uri:https://example.com:8443/id", "uri:https://example.com.evil/id"},
		{"10.0.0.0/8", false, "10.0.0.0 10.255.1.2", "100.0.0.1 11.0.0.0 dns:10.0.0.1"},
		{"ip:172.17.0.1/12", false, "172.16.0.0 172.31.255.255", "172.15.255.255 172.32.0.0 172.160.0.1"},
		{"::ffff:10.0.0.0/104", false, "10.1.2.3", "11.1.2.3"},
		{"10.1.2.3/32", false, "10.1.2.3", "10.1.2.30"},
		{"10.1.2.3/status", false, "10.1.2.3", "10.1.2.4"},
		{"2001:db8:0:1::/64", false, "2001:db8:0:1::1 2001:db8::1:1:1:1:1", "2001:db8::1"},
		{"[fc00::]/7", false, "fd12::1", "fe80::1 10.0.0.1"},
		{"0.0.0.0/0", false, "1.2.3.4", "::1 ip:abcd"},
		{"*@example.com", false, "ops@example.com", "ops@a.example.com ops@badexample.com example.com"},
		{"@example.com", true, "ops@example.com ops@a.example.com", "ops@badexample.com"},
		{"EMAIL:ops@example.com", true, "ops@example.com", "dev@example.com"},
	} {
		search, err := ParseSearch(tc.typed, tc.below)
		if err != nil {
			t.Errorf("%s: %v", tc.typed, err)
			continue
		}
		for want, list := range map[bool]string{true: tc.in, false: tc.out} {
			for text := range strings.FieldsSeq(list) {
				name, err := Parse(text)
				if err != nil || search.Matches(name) != want {
					t.Errorf("%s matches %s: want %v (%v)", tc.typed, text, want, err)
				}
				for _, p := range search {
					checkRun(t, p, name)
				}
			}
		}
	}
}

func TestWhatCannotBeMatchedIsRefused(t *testing.T) {
	for _, typed := range []string{
		"", "*", "*.*", "a*.example.com", "www.*.example.com", "example.*", "*.*.example.com", "*example.com", ".example.com",
		"%.example.com", "a.example,b.example", `^.*\.example\.com$`, "https://*.example.com", "cn:device-*", "cn:Büro *",
		"10.*", "*.0.0.1", "b\xfccher.example", "10.0.0.*", "10.0.0", "10.0.0.256", "10.0.0.1-10.0.0.9", "10/8", "10.0.0.0/33", "10.0.0.0/255.0.0.0", "10.0.0.0/*", "::/129",
		"spiffe://*.example.org", "spiffe://example.org/*/web", "spiffe://example.org/**", "spiffe:example.org",
		"spiffe://a,spiffe://b", "spiffe://a spiffe://b", "spiffe://example.org/.*", "spiffe://example.org/{a,b}", "a@example.com,b@example.com",
		"a*@example.com", "*@*.example.com", "ops@*.example.com", "*@", "dns:", "uri:", "ip:", "email:", "dns:bücher.example",
	} {
		if search, err := ParseSearch(typed, true); err == nil {
			t.Errorf("%q is accepted as %v", typed, search)
		}
	}
}

// checkRun checks what a complete listing rests on: a matching name is in the pattern's run, and no
// key of the run comes before the anchor.
func checkRun(t *testing.T, p Pattern, n Name) {
	t.Helper()
	key := n.Key([32]byte{})
	inRun := bytes.HasPrefix(key, p.Prefix())
	if p.Matches(n) && !inRun {
		t.Errorf("%v matches %v, whose key does not start with %q", p, n, p.Prefix())
	}
	start := p.Anchor(nil).Prefix(true)
	if _, plain := p.Plain(); !plain && (!bytes.HasPrefix(start, p.Prefix()) || inRun && bytes.Compare(key, start) < 0) {
		t.Errorf("%v starts at %q, which is outside its run or after %v", p, start, n)
	}
}

func TestNetworksAreWithinTheirRuns(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		address := make([]byte, 4+12*random.IntN(2))
		for i := range address { // mostly zeros, which is where spellings vary
			address[i] = []byte{0, 0, 0, 0, 1, 0x10, 100, 0xfe}[random.IntN(8)]
		}
		addr, _ := netip.AddrFromSlice(address)
		p, err := ParsePattern(netip.PrefixFrom(addr, random.IntN(addr.BitLen()+1)).String(), false)
		if err != nil || !p.Matches(New(IP, address)) {
			t.Fatalf("%v does not match %v: %v", p, addr, err)
		}
		checkRun(t, p, New(IP, address))
	}
}

func FuzzPatterns(f *testing.F) {
	for _, seed := range []string{"*.a.b", "10.0.0.0/9", "1:2::/33", "a://b", "uri:https://a/", "uri:x*", "uri: a/", "*@a.b", "urn:a:", "uri:a/"} {
		f.Add(seed, []byte("a://b/c"), true)
	}
	f.Fuzz(func(t *testing.T, typed string, raw []byte, below bool) {
		search, _ := ParseSearch(typed, below)
		for _, p := range search {
			if _, plain := p.Plain(); !plain {
				if again, err := ParsePattern(p.String(), p.Below()); err != nil || again != p {
					t.Errorf("%#v prints as %q, which parses as %#v, %v", p, p, again, err)
				}
			}
			for _, kind := range []Kind{DNS, IP, URI, Email} {
				checkRun(t, p, New(kind, raw))
			}
		}
	})
}
