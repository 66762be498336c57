package monitor_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"flag"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

var update = flag.Bool("update", false, "write golden files that are missing") //nolint:gochecknoglobals // a test flag

func must[T any](v T, err error) T { return crltest.Must(v, err) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A tray is a sink that a test empties.
type tray struct {
	name   string
	err    error
	alerts []alert.Alert
}

func (s *tray) Name() string { return s.name }

func (s *tray) Send(_ context.Context, a alert.Alert) error {
	if s.err == nil {
		s.alerts = append(s.alerts, a)
	}
	return s.err
}

// An owner runs a monitor.
type owner struct {
	*monitor.Monitor
	t    testing.TB
	cfg  monitor.Config
	tray tray
}

type option func(*monitor.Config)

func light(c *monitor.Config) { c.Light = true }

func watching(name string) option {
	return func(c *monitor.Config) { c.Watch = append(c.Watch, must(names.ParseSearch(name, true))...) }
}

func newOwner(t testing.TB, log *proof.Log, world *crltest.World, options ...option) *owner {
	o := &owner{t: t}
	o.cfg = monitor.Config{Log: log, Dir: t.TempDir(), Now: world.Now, RetryPause: time.Microsecond, Sinks: []alert.Sink{&o.tray}}
	o.restart(options...)
	t.Cleanup(func() { check(t, o.Close()) })
	return o
}

func (o *owner) restart(options ...option) {
	o.t.Helper()
	if o.Monitor != nil {
		check(o.t, o.Close())
	}
	for _, option := range options {
		option(&o.cfg)
	}
	m, err := monitor.Open(context.Background(), o.cfg)
	check(o.t, err)
	o.Monitor = m
}

// try polls, and checks that just these kinds of alert come, in any order.
func (o *owner) try(want ...alert.Kind) ([]alert.Alert, error) {
	o.t.Helper()
	o.tray.alerts = nil
	_, err := o.Poll(context.Background())
	var got []alert.Kind
	for _, a := range o.tray.alerts {
		got = append(got, a.Kind)
	}
	slices.Sort(got)
	if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		o.t.Fatalf("got the alerts %+v and the error %v, want %v", o.tray.alerts, err, want)
	}
	return o.tray.alerts, err
}

// poll is try for a poll that must succeed.
func (o *owner) poll(want ...alert.Kind) []alert.Alert {
	o.t.Helper()
	alerts, err := o.try(want...)
	check(o.t, err)
	return alerts
}

// convict polls, and checks the evidence of the one alert as a stranger would.
func (o *owner) convict(kind evidence.Kind, says string) {
	o.t.Helper()
	alerts, _ := o.try(alert.Misbehaviour)
	data := must(os.ReadFile(alerts[0].Evidence))
	f := must(evidence.Parse(data))
	if finding, err := f.Verify(o.cfg.Log); err != nil || f.Kind != kind || finding != alerts[0].Message || !strings.Contains(finding, says) {
		o.t.Fatalf("the evidence is of kind %s and shows %q, %v; want %s with %q", f.Kind, finding, err, kind, says)
	}
	if *update {
		golden := "../evidence/testdata/" + string(kind) + ".json"
		if _, err := os.Stat(golden); err != nil {
			check(o.t, os.WriteFile(golden, data, 0o644))
		}
	}
}

func (o *owner) post(body []byte) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	monitor.Handler(o.Monitor).ServeHTTP(w, httptest.NewRequest(http.MethodPost, api.PathGossip, bytes.NewReader(body)))
	return w
}

func (o *owner) tell(m monitor.Message) {
	o.t.Helper()
	if w := o.post(must(json.Marshal(m))); w.Code != http.StatusOK {
		o.t.Fatalf("gossip was answered with %d %s", w.Code, w.Body)
	}
}

func heads(signed ...proof.SignedHead) (m monitor.Message) {
	for _, head := range signed {
		m.Heads = append(m.Heads, head.Bytes())
	}
	return m
}

func staples(seen ...api.SeenStaple) monitor.Message {
	return monitor.Message{Gossip: api.Gossip{Staples: seen}}
}

func absence(a api.Absence, c *crltest.Cert) monitor.Message {
	return monitor.Message{Absences: []monitor.SeenAbsence{{Absence: a, Certificate: c.Chain[0].Raw, Issuer: c.Chain[1].Raw}}}
}

func sct(b []byte, c *crltest.Cert) monitor.Message {
	return monitor.Message{SCTs: []monitor.SeenSCT{{SCT: b, Certificate: c.Chain[0].Raw, Issuer: c.Chain[1].Raw}}}
}

func also(names ...string) crltest.Option {
	return func(t *x509.Certificate, _ *crypto.Signer) { t.DNSNames = append(t.DNSNames, names...) }
}

func lasting(d time.Duration) crltest.Option {
	return func(t *x509.Certificate, _ *crypto.Signer) { t.NotAfter = t.NotBefore.Add(time.Hour + d) }
}

// An honest log is the real one.
type honest struct {
	*crltest.Log
	t        testing.TB
	world    *crltest.World
	root, ca *crltest.Cert
}

func newHonest(t testing.TB) *honest {
	h := &honest{t: t, world: crltest.NewWorld(t, time.Now().Truncate(time.Second))}
	h.root = h.world.Root("root")
	h.ca = h.root.Issue("intermediate", crltest.IsCA)
	h.Log = h.world.Log(node.Config{}, h.root.Chain[0])
	return h
}

func (h *honest) issue(name string, options ...crltest.Option) *crltest.Cert {
	c := h.ca.Issue(name, options...)
	h.Admit(c)
	return c
}

func (h *honest) advance(d time.Duration) {
	h.world.Advance(d)
	check(h.t, h.Node().Log.Tick(context.Background()))
}

func (h *honest) owner(options ...option) *owner {
	return newOwner(h.t, h.Identity, h.world, options...)
}

func (h *honest) intercept(f func(http.ResponseWriter, *http.Request) bool) { h.Intercept.Store(&f) }

// twins returns a precertificate and its certificate.
func twins(ca *crltest.Cert, name string, options ...crltest.Option) (precert, cert *crltest.Cert) {
	precert = ca.Issue(name, append(slices.Clip(options), crltest.IsPrecert)...)
	return precert, finalOf(ca, precert, name, options...)
}

func finalOf(ca, precert *crltest.Cert, name string, options ...crltest.Option) *crltest.Cert {
	serial := func(t *x509.Certificate, _ *crypto.Signer) { t.SerialNumber = precert.Chain[0].SerialNumber }
	return ca.Issue(name, append(options, crltest.KeyOf(precert), serial)...)
}
