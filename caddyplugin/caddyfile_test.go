package caddyplugin

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/logtest"
)

func TestMistakesAreReportedWithTheirLine(t *testing.T) {
	log := logtest.New(t, logtest.Config{}).File()
	foreign := cosigntest.Serve(t, logtest.New(t, logtest.Config{}).Identity(), 1, 1).File
	const (
		global = "{\nctstaple {\n%s\n}\n}"                                                         // options from line 3
		proxy  = "a.example {\nreverse_proxy b.example:443 {\ntransport ctstaple {\n%s\n}\n}\n}"   // 4
		client = "a.example {\ntls internal {\nclient_auth {\nverifier ctstaple {\n%s\n}\n}\n}\n}" // 5
	)
	for _, c := range []struct {
		frame, options, want string
		line                 int
	}{
		{global, "compact", "no log is configured", 2},
		{global, "log", "no log is configured", 3},
		{global, "log /no/such/log.json", "/no/such/log.json", 3},
		{global, "log LOG LOG", "listed twice", 2},
		{global, "log LOG\ncommittee", "path of a committee.json", 4},
		{global, "log LOG\ncommittee LOG", "this is a log.json file", 4},
		{global, "log LOG\ncommittee " + foreign, "which is not configured", 2},
		{client, "log LOG\ncommittee " + foreign, "which is not in Logs", 4},
		{proxy, "log LOG\ncommittee /no/such/committee.json", "/no/such/committee.json", 5},
		{global, "log LOG\ncarier tls", `unknown option "carier"`, 4},
		{global, "log LOG\ncarrier dns", "x509 or tls", 4},
		{global, "log LOG\ncarrier tls\ncarrier x509", "set twice", 5},
		{global, "log LOG\ncompact no", "takes no value", 4},
		{global, "log LOG\ncompact {\nsct\n}", "takes no block", 4},
		{global, "log LOG\nrefresh_interval 5", "not a positive duration", 4},
		{global, "log LOG\nrefresh_interval 3h", "more than half", 2},
		{global, "log LOG\nwait", "one value", 4},
		{global, "log LOG\ninclude", "at least one name", 4},
		{global, "log LOG\nexclude a.*.example", "not an IP address", 4},
		{global, "log LOG\nexclude https://a.example/", "not an IP address", 4},
		{global, "log LOG\n}\nctstaple {\nlog LOG", "configured twice", 5},
		{"{\nctstaple %s\n}", "LOG", "go in a block", 2},
		{client, "log LOG\nmin_logs 2", "MinLogs is 2", 4},
		{client, "log LOG\nmin_logs none", "not a positive number", 6},
		{client, "log LOG\ntls", "unknown option", 6},
		{client, "log LOG\nsubmit", "Fetch", 4},
		{client, "log LOG\ndisconnect yes", "takes no value", 6},
		{proxy, "log LOG\nmax_age -1s", "not a positive duration", 5},
		{proxy, "log LOG\nmax_aeg 1h", "max_aeg", 5},
		{proxy, "log LOG\ntls_insecure_skip_verify", "no verified chain", 5},
		{proxy, "log LOG\ntls_except_ports 80", "no staple", 5},
		{proxy, "log LOG\nversions 3", "1.1 and 2 only", 5},
	} {
		_, err := adapt(strings.ReplaceAll(fmt.Sprintf(c.frame, c.options), "LOG", log))
		if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), fmt.Sprintf("Caddyfile:%d", c.line)) {
			t.Errorf("%q: got %v, want %q at line %d", c.options, err, c.want, c.line)
		}
	}
}

// A pause is an app that lets time pass once the plugin is provisioned. synctest's clock moves only
// when every goroutine is idle, so any request that the plugin would make is made meanwhile.
type pause struct{}

func init() { caddy.RegisterModule(pause{}) }

func (pause) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "pause", New: func() caddy.Module { return new(pause) }}
}

func (pause) Provision(ctx caddy.Context) error {
	_, err := appOf(ctx)
	time.Sleep(200 * time.Millisecond)
	return err
}

func (pause) Start() error { return nil }
func (pause) Stop() error  { return nil }

// A noNetwork counts requests, and fails them.
type noNetwork struct{ requests atomic.Int32 }

func (n *noNetwork) RoundTrip(*http.Request) (*http.Response, error) {
	n.requests.Add(1)
	return nil, errors.New("no network")
}

func TestValidateContactsNobody(t *testing.T) {
	r := newRig(t)
	var config caddy.Config
	check(t, json.Unmarshal(r.config(r.plugin("refresh_interval 10ms"),
		site("site.example", r.files(r.Issue("site.example")), r.proxy("127.0.0.1:1", "poll_revocations 10ms")),
		site("other.example", r.files(r.Issue("other.example")), r.proxy("127.0.0.1:1", anyPeer))), &config))
	config.AppsRaw["pause"] = json.RawMessage("{}")

	// Logs are reached through the default transport. A real connection would stop synctest's clock.
	network := new(noNetwork)
	original := http.DefaultTransport
	http.DefaultTransport = network
	defer func() { http.DefaultTransport = original }()

	synctest.Test(t, func(t *testing.T) { check(t, caddy.Validate(&config)) })
	if n := network.requests.Load() + r.requests.Load(); n != 0 {
		t.Errorf("the log got %d requests", n)
	}
}

func TestFilter(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	for _, c := range []struct {
		include, exclude, names string
		want                    bool
	}{
		{"", "", "a.example", true},
		{"a.example", "", "a.example www.A.example *.a.example", true},
		{"a.example", "", "a.example b.example", false},
		{"a.example", "", "nota.example", false},
		{"*.a.example", "", "a.example", false},
		{"*.a.example", "", "x.y.a.example", true},
		{"bücher.example", "", "xn--bcher-kva.example", true},
		{"127.0.0.1", "", "127.0.0.1", true},
		{"", "[::1]", "::1", false},
		{"", "corp.example", "a.example db.corp.example", false},
		{"", "secret.a.example", "*.a.example", true},
		{"a.example", "a.example", "a.example", false},
	} {
		f, err := newFilter(strings.Fields(c.include), strings.Fields(c.exclude))
		check(t, err)
		if f.allows(log.Issue(strings.Fields(c.names)...).Leaf) != c.want {
			t.Errorf("%+v", c)
		}
	}
	f, err := newFilter(nil, []string{"corp.example"})
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "db.corp.example"}, DNSNames: []string{"a.example"}, NotAfter: time.Now()}
	check(t, err)
	if f.allows(log.IssueFrom(template, nil).Leaf) {
		t.Error("an excluded common name would be published")
	}
}

// FuzzGlobalOption checks that whatever the Caddyfile accepts, Provision accepts as JSON.
func FuzzGlobalOption(f *testing.F) {
	log := logtest.New(f, logtest.Config{}).File()
	f.Add("carrier tls\ncompact\nsct\nwait off")
	f.Add("include *.a.example ::1\nexclude b.example\nrefresh_interval 1m")
	f.Add("compact {\n}\n}")
	f.Fuzz(func(t *testing.T, options string) {
		tokens, err := caddyfile.Tokenize([]byte("ctstaple {\nlog "+log+"\n"+options+"\n}"), "Caddyfile")
		var parsed, decoded App
		// The fuzzer is not to pick files to read.
		if err != nil || strings.Contains(options, "log") || strings.Contains(options, "committee") || parsed.UnmarshalCaddyfile(caddyfile.NewDispenser(tokens)) != nil {
			return
		}
		encoded, err := json.Marshal(&parsed)
		check(t, err)
		check(t, json.Unmarshal(encoded, &decoded))
		_, err = decoded.staplerConfig()
		check(t, err)
	})
}
