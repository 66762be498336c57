package caddyplugin

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestEveryKindOfSiteOverEveryProtocol(t *testing.T) {
	r := newRig(t)
	permit := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer permit.Close()
	r.load(r.plugin("wait 1m")+"on_demand_tls {\nask "+permit.URL+"\n}",
		site("internal.example", "tls internal"),
		site("*.wild.example", "tls internal"),
		site("127.0.0.1", "tls internal"),
		site("file.example", r.files(r.Issue("file.example"))),
		site("https://", "tls internal {\non_demand\n}"))
	// All of these are fetched before any client has come.
	r.await("internal.example stapled", "*.wild.example stapled", "127.0.0.1 stapled", "file.example stapled")

	v := r.verifier(verifier.Config{RequirePresence: true})
	for _, protocol := range []string{"h3", "h2", "http/1.1"} {
		for _, name := range []string{"internal.example", "a.wild.example", "127.0.0.1", "file.example", protocol[:2] + ".on-demand.example"} {
			config := v.TLSConfig(r.client(name))
			var transport http.RoundTripper = &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: protocol == "h2", DisableKeepAlives: true}
			if protocol == "h3" {
				transport = quicTransport(t, config)
			}
			resp, err := (&http.Client{Transport: transport}).Get("https://" + r.addr)
			if err != nil {
				t.Fatalf("%s over %s: %v", name, protocol, err)
			}
			resp.Body.Close()
			if resp.ProtoMajor != map[string]int{"h3": 3, "h2": 2, "http/1.1": 1}[protocol] {
				t.Errorf("%s over %s: got %s", name, protocol, resp.Proto)
			}
		}
	}
}

// quicTransport keeps even the client's socket on loopback.
func quicTransport(t *testing.T, config *tls.Config) *http3.Transport {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	transport := &http3.Transport{TLSClientConfig: config, Dial: func(ctx context.Context, addr string, config *tls.Config, options *quic.Config) (*quic.Conn, error) {
		return quic.Dial(ctx, socket, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(addr)), config, options)
	}}
	t.Cleanup(func() {
		transport.Close()
		socket.Close()
	})
	return transport
}

func TestOptions(t *testing.T) {
	r := newRig(t)
	second := logtest.New(t, logtest.Config{Sibling: r.Log})
	foreign := logtest.New(t, logtest.Config{})
	r.roots = append(r.roots, foreign.Root())
	secret, other := r.Issue("b.site.example", "secret.site.example"), r.Issue("other.example")
	t.Setenv("SECOND_LOG", second.File())
	r.load(r.plugin("log {env.SECOND_LOG}", "carrier tls", "compact", "sct", "refresh_interval 100ms", "include site.example", "exclude SECRET.site.example."),
		site("site.example", r.files(r.Issue("site.example"))),
		site("b.site.example", r.files(secret)),
		site("other.example", r.files(other)),
		site("private.site.example", r.files(foreign.Issue("private.site.example"))))
	r.await("site.example stapled", "b.site.example excluded", "other.example excluded", "private.site.example unstapled")

	v := r.verifier(verifier.Config{Logs: []*proof.Log{second.Identity()}, MinLogs: 2})
	var state *tls.ConnectionState
	tlstest.Eventually(t, "both logs' staples", func() bool {
		state, _ = tlstest.Get(r.addr, v.TLSConfig(r.client("site.example")))
		return state != nil
	})
	scts := state.SignedCertificateTimestamps
	if staple, _ := x509ext.FromSCT(scts[len(scts)-1]); len(scts) != 4 || len(staple) != x509ext.CoreSize || len(state.PeerCertificates) != 2 {
		t.Errorf("got %d SCTs, a staple of %d bytes and %d certificates", len(scts), len(staple), len(state.PeerCertificates))
	}
	for _, name := range []string{"b.site.example", "other.example", "private.site.example"} {
		r.visit(name, verifier.ErrNoStaple)
		_, err := tlstest.Get(r.addr, r.client(name))
		check(t, err)
	}
	if r.Status(secret) != proof.Unknown || r.Status(other) != proof.Unknown || !strings.Contains(r.ask("/ctstaple/certificates"), "not a root that this log accepts") {
		t.Errorf("an excluded name was logged, or no reason is given:\n%s", r.ask("/ctstaple/certificates"))
	}
}

func TestJSONConfiguration(t *testing.T) {
	r := newRig(t)
	sites := site("site.example", r.files(r.Issue("site.example")))
	r.load("", sites)
	r.visit("site.example", verifier.ErrNoStaple)

	var config caddy.Config
	check(t, json.Unmarshal(r.config("", sites), &config))
	for app, ok := range map[string]bool{`{}`: false, `{"logs": ["LOG"], "carrier": "dns"}`: false, `{"logs": ["LOG"], "carrier": "tls", "refresh_interval": "1m"}`: true} {
		config.AppsRaw[appName] = []byte(strings.Replace(app, "LOG", r.File(), 1))
		encoded, err := json.Marshal(config)
		check(t, err)
		if (r.tryLoad(encoded) == nil) != ok {
			t.Errorf("%s: accepted is not %v", app, ok)
		}
	}
	r.await("site.example stapled")
	r.visit("site.example", nil)
}

// A recorder is an event handler that appends each event to a file.
type recorder struct{ File string }

func init() { caddy.RegisterModule(new(recorder)) }

func (*recorder) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "events.handlers.record", New: func() caddy.Module { return new(recorder) }}
}

func (h *recorder) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if !d.AllArgs(&h.File) {
		return d.ArgErr()
	}
	return nil
}

func (h *recorder) Handle(_ context.Context, e caddy.Event) error {
	f, err := os.OpenFile(h.File, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err == nil {
		defer f.Close()
		_, err = fmt.Fprintln(f, e.Name(), e.Data["identifier"], e.Data["log"])
	}
	return err
}

func (r *rig) metric(name string) float64 {
	r.t.Helper()
	match := regexp.MustCompile(`(?m)^caddy_ctstaple_` + name + `\S* (\S+)$`).FindStringSubmatch(r.ask("/metrics"))
	if match == nil {
		r.t.Fatalf("there is no metric %s", name)
	}
	value, err := strconv.ParseFloat(match[1], 64)
	check(r.t, err)
	return value
}

func TestReplacementAndOutageAsTheOperatorSeesThem(t *testing.T) {
	r := newRig(t)
	events := filepath.Join(r.dir, "events")
	globals := r.plugin("refresh_interval 50ms") + "events {\non * record " + events + "\n}"
	sites := site("site.example", "tls {\nissuer internal\nreuse_private_keys\nkey_type p384\n}")
	r.load(globals, sites)
	r.await("site.example stapled")
	old := r.storedKeyPair("site.example")
	r.Revoke(old)
	happened := func(event string) {
		t.Helper()
		tlstest.Eventually(t, event, func() bool {
			data, _ := os.ReadFile(events)
			return bytes.Contains(data, []byte(event))
		})
	}
	happened("ctstaple_revoked site.example")
	happened("ctstaple_replaced site.example")
	r.await("site.example stapled")
	for range 2 {
		key := r.visit("site.example", nil).PeerCertificates[0].RawSubjectPublicKeyInfo
		if was := old.Leaf.RawSubjectPublicKeyInfo; bytes.Equal(key, was) || len(key) != len(was) {
			t.Fatal("the key is the old one, or of another type")
		}
		r.load(globals, sites)
	}

	r.down.Store(true)
	happened("ctstaple_log_down <nil> " + r.Identity().URL())
	tlstest.Eventually(t, "retries", func() bool { return r.metric("fetch_failures_total") >= 3 })
	age, left := r.metric("staple_age_seconds"), r.metric("staple_time_left_seconds")
	if r.metric("log_up") != 0 || r.metric(`certificates{state="stapled"}`) != 1 || age <= 0 || age+left < 14399 || age+left > 14401 {
		t.Errorf("the metrics are:\n%s", r.ask("/metrics"))
	}
	if n := strings.Count(r.output(), `"logger":"ctstaple","msg":"cannot get staples`); n != 1 {
		t.Errorf("the outage was logged %d times", n)
	}

	// The staple in Caddy's storage carries a restart through the outage.
	check(t, caddy.Stop())
	r.load(globals, sites)
	r.wantFirstHandshakeStapled("site.example")
}

func TestRenewedCertificateIsStapledAhead(t *testing.T) {
	r := newRig(t)
	r.load(r.plugin(), site("site.example", "tls internal"))
	r.await("site.example stapled")
	app, err := appOf(caddy.ActiveContext())
	check(t, err)
	check(t, app.managers.configFor(t.Context(), "site.example").RenewCertSync(t.Context(), "site.example", true))
	r.await("site.example stapled", "site.example stapled")
}

func TestReloadsLoseNoStapleAndLeakNothing(t *testing.T) {
	r := newRig(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer taken.Close()
	const globals = "servers {\nprotocols h1 h2\n}\n"
	kept := site("site.example", r.files(r.Issue("site.example")))
	dropped := site("gone.example", r.files(r.Issue("gone.example")))
	r.load(globals+r.plugin("refresh_interval 50ms"), kept, dropped)
	r.await("site.example stapled", "gone.example stapled")

	// Neither the log nor the storage can bring a lost staple back.
	r.down.Store(true)
	staples := filepath.Join(r.dir, "storage", "ctstaple")
	tlstest.Eventually(t, "a stored staple", func() bool { found, _ := filepath.Glob(staples + "/*/*/*.json"); return len(found) == 2 })
	check(t, os.RemoveAll(staples))
	check(t, os.WriteFile(staples, nil, 0o600))

	plugin := func(i int) string {
		return globals + r.plugin("refresh_interval 50ms", "wait off", "carrier "+x509ext.Carrier(i/2%2).String())
	}
	for i := range 100 {
		var err error
		switch i % 10 {
		case 3: // rejected at the start
			err = r.tryLoad(r.config(plugin(i), kept, site("http://:"+port(taken.Addr().String()), "respond 200")))
		case 7: // rejected in provisioning
			err = r.tryLoad(r.config(plugin(i), kept, site("bad.example", "tls /no/such/chain /no/such/key")))
		default:
			r.load(plugin(i), kept)
		}
		if rejected := i%10 == 3 || i%10 == 7; rejected != (err != nil) {
			t.Fatalf("reload %d: %v", i, err)
		}
		r.visit("site.example", nil)
	}
	r.await("site.example stapled")
	check(t, caddy.Stop())
	tlstest.Eventually(t, "the goroutines to end", func() bool {
		return goroutinesIn("ctstaple/stapler.", "caddyplugin.(*events)", "ctstaple/verifier.") == 0
	})
}

func TestLostHookIsNoticed(t *testing.T) {
	own := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return new(tls.Certificate), nil }
	policy := func() caddytls.ConnectionPolicies {
		return caddytls.ConnectionPolicies{{TLSConfig: &tls.Config{GetCertificate: own}}}
	}
	if err := tryHook(policy(), func() *tls.Config { return &tls.Config{GetCertificate: own} }); err == nil {
		t.Error("a listener that ignores the policy passed")
	}
	if err := tryHook(caddytls.ConnectionPolicies{{}}, nil); err == nil {
		t.Error("a policy with no TLSConfig passed")
	}
	kept := policy()
	check(t, tryHook(kept, func() *tls.Config { return kept[0].TLSConfig }))
}
