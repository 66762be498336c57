package names

import (
	"bytes"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for typed, want := range map[string]Name{
		"example.com":                        {DNS, "example.com"},
		" WWW.Example.COM. ":                 {DNS, "www.example.com"},
		"*.example.com":                      {DNS, "*.example.com"},
		"_acme.r3---x.example.com":           {DNS, "_acme.r3---x.example.com"},
		"BÜCHER.example":                     {DNS, "xn--bcher-kva.example"},
		"faß.de":                             {DNS, "xn--fa-hia.de"},
		"例え。テスト":                             {DNS, "xn--r8jz45g.xn--zckzah"},
		"HTTPS://u:p@Bücher.example:8443/?q": {DNS, "xn--bcher-kva.example"},
		"example.com:443":                    {DNS, "example.com"},
		"example.com/a@b":                    {DNS, "example.com"},
		"192.0.2.1":                          {IP, "192.0.2.1"},
		"::ffff:192.0.2.1":                   {IP, "192.0.2.1"},
		"https://[2001:DB8:0::1]:443":        {IP, "2001:db8::1"},
		"[2001:db8::1]":                      {IP, "2001:db8::1"},
		"spiffe://Prod/web":                  {URI, "spiffe://prod/web"},
		"uri:https://example.com/id":         {URI, "https://example.com/id"},
		"mailto:Ops@Bücher.example":          {Email, "ops@xn--bcher-kva.example"},
		"cn:Büro 1":                          {CommonName, "b%c3%bcro 1"},
		"cn:Printer":                         {DNS, "printer"},
	} {
		if got, err := Parse(typed); err != nil || got != want {
			t.Errorf("Parse(%q) = %v, %v; want %v", typed, got, err, want)
		}
	}
	for _, typed := range []string{"", ".", "exa mple.com", "a..b", "https://", "@example.com", "ip:x", strings.Repeat("a.", 600)} {
		if got, err := Parse(typed); err == nil {
			t.Errorf("Parse(%q) = %v, want an error", typed, got)
		}
	}
}

func TestPrefixes(t *testing.T) {
	domain := Name{DNS, "example.com"}
	for name, want := range map[string][2]bool{
		"example.com":        {true, true},
		"a.b.example.com":    {false, true},
		"*.example.com":      {false, true},
		"badexample.com":     {false, false},
		"example2.com":       {false, false},
		"example.com.evil":   {false, false},
		"example\x00.com":    {false, false},
		"example\x01bad.com": {false, false},
	} {
		key := New(DNS, []byte(name)).Key([32]byte{1})
		if got := [2]bool{bytes.HasPrefix(key, domain.Prefix(false)), bytes.HasPrefix(key, domain.Prefix(true))}; got != want {
			t.Errorf("%q: matched exactly and as a subdomain = %v, want %v", name, got, want)
		}
	}
}

// Whatever a certificate holds, its name can be typed, and its key can be read back.
func FuzzNames(f *testing.F) {
	for _, seed := range []string{"Example.com.", "a..b", "\x00\x01\xff", "", "cn:x", "1.2.3.4", "abcd", "a@b", " x "} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, _ = Parse(string(raw))
		_, _, _ = SplitKey(raw)
		for _, n := range []Name{New(DNS, raw), New(IP, raw), New(URI, raw), New(Email, raw), FromCommonName(raw)} {
			if got, id, err := SplitKey(n.Key([32]byte{7})); err != nil || got != n || id != [32]byte{7} {
				t.Errorf("the key of %#v splits into %#v, %v", n, got, err)
			}
			if got, err := Parse(n.String()); len(n.Text) <= MaxLength && (err != nil || got != n) {
				t.Errorf("%#v prints as %q, which parses as %#v, %v", n, n, got, err)
			}
		}
	})
}
