package caddyplugin

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/verifier"
)

// wantReplaced waits until old has left Caddy's cache, and a good certificate with another key is served.
func (r *rig) wantReplaced(old tls.Certificate) {
	r.t.Helper()
	name := old.Leaf.DNSNames[0]
	tlstest.Eventually(r.t, "the revoked certificate to leave the cache", func() bool { return !isCached(old.Leaf) })
	r.awaitGood(name)
	if bytes.Equal(r.visit(name, nil).PeerCertificates[0].RawSubjectPublicKeyInfo, old.Leaf.RawSubjectPublicKeyInfo) {
		r.t.Error("the key was kept")
	}
}

func (r *rig) wantDropped(old tls.Certificate) {
	r.t.Helper()
	tlstest.Eventually(r.t, "the revoked certificate to leave the cache", func() bool { return !isCached(old.Leaf) })
	if status, answer := r.post("/ctstaple/retry", nil); status != http.StatusOK {
		r.t.Errorf("retry: %d %s", status, answer)
	}
	if _, ok := r.served(old.Leaf.DNSNames[0]); ok {
		r.t.Error("the name is still served")
	}
}

func (w *world) wantOrders(r *rig, name string, want int) {
	r.t.Helper()
	if got := w.ordered(r, name); got != want {
		r.t.Errorf("%d orders for %s, want %d", got, name, want)
	}
}

func TestRevokedCertificateIsReplacedWhateverIsStored(t *testing.T) {
	w, r := newWorldRig(t)
	write := func(name, extension string, data []byte) {
		check(t, os.WriteFile(r.siteFile(name, extension), data, 0o600))
	}
	store := func(name string, cert tls.Certificate) {
		chainFile, keyFile := tlstest.WriteKeyPair(t, cert)
		check(t, os.Rename(chainFile, r.siteFile(name, ".crt")))
		check(t, os.Rename(keyFile, r.siteFile(name, ".key")))
	}
	tests := map[string]struct {
		meddle func(name string)
		orders int // for the replacement
	}{
		"untouched.example": {func(string) {}, 1},
		"deleted.example":   {r.deleteSite, 1},
		"no-key.example":    {func(name string) { check(t, os.Remove(r.siteFile(name, ".key"))) }, 1},
		"no-chain.example":  {func(name string) { check(t, os.Remove(r.siteFile(name, ".crt"))) }, 1},
		"bad-key.example":   {func(name string) { write(name, ".key", nil) }, 1},
		"bad-meta.example":  {func(name string) { write(name, ".json", []byte("{")) }, 1},
		"mismatch.example":  {func(name string) { write(name, ".crt", certfile.EncodeChain(r.Issue(name).Certificate)) }, 1},
		"misfiled.example":  {func(name string) { store(name, r.Issue("other.example")) }, 1},
		"newer.example":     {func(name string) { store(name, r.Issue(name)) }, 0},
		"also-revoked.example": {func(name string) {
			other := r.Issue(name)
			r.Revoke(other)
			store(name, other)
		}, 1},
	}
	var sites []string
	for name := range tests {
		sites = append(sites, w.site(r, name, "reuse_private_keys"))
	}
	r.load(w.globals(r), sites...)

	for name, test := range tests {
		r.awaitGood(name)
		old := r.storedKeyPair(name)
		test.meddle(name)
		r.Revoke(old)
		r.wantReplaced(old)
		w.wantOrders(r, name, 1+test.orders)
	}
}

func TestNameThatIsNoLongerManagedGetsNoCertificate(t *testing.T) {
	for _, test := range []struct {
		name          string
		before, after []string // the addresses of sites; that with a scheme is on demand
	}{
		{"a site that is removed", []string{"kept.example", "a.gone.example"}, []string{"kept.example"}},
		{"on demand is turned off", []string{"kept.example", "https://*.gone.example"}, []string{"kept.example"}},
		{"a wildcard has taken over", []string{"https://*.gone.example"}, []string{"*.gone.example"}},
	} {
		t.Run(test.name, func(t *testing.T) {
			w, r := newWorldRig(t)
			load := func(addresses []string) {
				var sites []string
				for _, address := range addresses {
					if strings.HasPrefix(address, "https://") {
						sites = append(sites, w.site(r, address, "on_demand"))
					} else {
						sites = append(sites, w.site(r, address))
					}
				}
				r.load(w.globals(r), sites...)
			}
			load(test.before)
			r.awaitGood("a.gone.example")
			old := r.storedKeyPair("a.gone.example")

			r.down.Store(true) // so that only the new configuration hears of it
			tlstest.Eventually(t, "the outage", func() bool { return r.metric("log_up") == 0 })
			r.Revoke(old)
			load(test.after)
			r.down.Store(false)

			if test.after[0] == "*.gone.example" {
				r.wantReplaced(old)
			} else {
				r.wantDropped(old)
			}
			w.wantOrders(r, "a.gone.example", 1)
			if strings.Contains(r.output(), "cannot replace") {
				t.Error("the operator was told to replace it")
			}
		})
	}
}

func TestOnDemandNameIsReissuedOnlyIfAskAllows(t *testing.T) {
	w, r := newWorldRig(t)
	r.load(w.globals(r), w.site(r, "https://*.example", "on_demand"))
	const name = "customer.example"
	r.awaitGood(name)
	old := r.storedKeyPair(name)

	w.with(func() { w.refused[name] = true })
	r.Revoke(old)
	r.wantDropped(old)
	w.wantOrders(r, name, 1)

	// The customer comes back, and Caddy loads the revoked certificate from the storage again.
	w.with(func() { w.refused[name] = false })
	r.awaitGood(name)
	r.wantReplaced(old)
	w.wantOrders(r, name, 2)
}

func TestNameUnderTheDefaultInternalPolicyIsReplaced(t *testing.T) {
	r := newRig(t)
	var config caddy.Config
	check(t, json.Unmarshal(r.config(r.plugin("refresh_interval 50ms"), site("https://", r.files(r.Issue("file.example")))), &config))
	config.AppsRaw["tls"] = []byte(`{"certificates": {"automate": ["Printer.internal"]}}`)
	config.AppsRaw["http"] = fmt.Appendf(nil, `{"servers": {"s": {"listen": [%q], "tls_connection_policies": [{}], "automatic_https": {"disable": true}}}}`, r.addr)
	encoded, err := json.Marshal(config)
	check(t, err)
	check(t, r.tryLoad(encoded))

	r.awaitGood("printer.internal")
	old := r.storedKeyPair("printer.internal")
	r.Revoke(old)
	r.wantReplaced(old)
}

func TestRevokedFileIsLeftToTheOperator(t *testing.T) {
	w, r := newWorldRig(t)
	file := r.Issue("file.example")
	r.load(w.globals(r), site("file.example", r.files(file)), w.site(r, "https://*.example", "on_demand"))
	r.Revoke(file)
	if status, answer := r.post("/ctstaple/retry", nil); status != http.StatusBadGateway || !strings.Contains(answer, "you must replace it") {
		t.Errorf("retry: %d %s", status, answer)
	}
	r.visit("file.example", verifier.ErrNoStaple)
	w.wantOrders(r, "file.example", 0)
}

func TestReloadDuringAReplacementCostsNoAttempt(t *testing.T) {
	w, r := newWorldRig(t)
	const name = "site.example"
	r.load(w.globals(r), w.site(r, name))
	r.awaitGood(name)
	old := r.storedKeyPair(name)

	w.with(func() { w.delay = time.Hour })
	r.Revoke(old)
	tlstest.Eventually(t, "an order", func() bool { return w.ordered(r, name) == 2 })
	w.with(func() { w.delay = 0 })
	r.load(w.globals(r), w.site(r, name))

	r.wantReplaced(old)
	history, err := os.ReadFile(r.dir + "/storage/ctstaple/replacements/" + name + ".json")
	check(t, err)
	var record struct{ Attempts []time.Time }
	check(t, json.Unmarshal(history, &record))
	if len(record.Attempts) != 1 || !strings.Contains(r.output(), "does not count as an attempt") {
		t.Errorf("the history is %s, or the operator was not told", history)
	}
}

func TestSlowOrderHoldsUpNoOtherName(t *testing.T) {
	w, r := newWorldRig(t)
	r.load(w.globals(r), w.site(r, "slow.example"), w.site(r, "quick.example"))
	r.awaitGood("slow.example")
	r.awaitGood("quick.example")

	w.with(func() { w.delay = time.Hour })
	r.Revoke(r.storedKeyPair("slow.example"))
	tlstest.Eventually(t, "an order", func() bool { return w.ordered(r, "slow.example") == 2 })
	w.with(func() { w.delay = 0 })
	old := r.storedKeyPair("quick.example")
	r.Revoke(old)
	r.wantReplaced(old)
}

func TestAdminAPIRetriesNow(t *testing.T) {
	w, r := newWorldRig(t)
	const name = "site.example"
	r.load(w.globals(r), w.site(r, name))
	r.awaitGood(name)
	old := r.storedKeyPair(name)

	w.with(func() { w.broken = true })
	r.Revoke(old)
	tlstest.Eventually(t, "the reason and the pause", func() bool {
		list := r.ask("/ctstaple/certificates")
		return strings.Contains(list, "closed for the day") && strings.Contains(list, "the next is not before")
	})
	if answer := r.ask("/ctstaple/retry"); !strings.Contains(answer, "only POST") {
		t.Errorf("GET gave %s", answer)
	}
	w.wantOrders(r, name, 2)

	for range 5 { // more than a day's attempts
		if status, answer := r.post("/ctstaple/retry", nil); status != http.StatusBadGateway || !strings.Contains(answer, "closed for the day") {
			t.Fatalf("retry: %d %s", status, answer)
		}
	}
	w.with(func() { w.broken = false })
	if status, answer := r.post("/ctstaple/retry", nil); status != http.StatusOK || strings.Contains(answer, "replace_error") {
		t.Fatalf("retry: %d %s", status, answer)
	}
	if cached := caddytls.AllMatchingCertificates(name); len(cached) != 1 || cached[0].Leaf.Equal(old.Leaf) {
		t.Errorf("the answer came before the replacement: %d certificates are cached", len(cached))
	}
	w.wantOrders(r, name, 8)
}
