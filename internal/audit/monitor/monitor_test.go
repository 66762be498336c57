package monitor_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestWatch(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		t.Parallel()
		h := newHonest(t)
		mine := h.ca.Issue("shop.example.com")
		o := h.owner(mode, watching("Shop.Example.com"), func(c *monitor.Config) {
			c.OwnKeys = []entry.Digest{sha256.Sum256(mine.Chain[0].RawSubjectPublicKeyInfo)}
		})
		o.poll()
		h.Admit(mine)
		for _, name := range []string{"badshop.example.com", "example.com", "shop.example.com.evil.test", "*.com"} {
			h.issue(name)
		}
		o.poll()

		for _, name := range []string{"shop.example.com", "a.b.shop.example.com", "*.example.com"} {
			c := h.issue("first.test", also(name, "*.shop.example.com"))
			if got := o.poll(alert.NewCertificate)[0].Certificate; got.ID != c.ID() || got.Names[1] != name || got.Issuer != "CN=intermediate" {
				t.Errorf("got %+v for %s", got, name)
			}
		}
		h.issue("*.example.com")
		o.poll(alert.NewCertificate)

		precert, cert := twins(h.ca, "shop.example.com")
		h.Admit(precert)
		o.poll(alert.NewCertificate)
		o.restart()
		h.Admit(cert)
		o.poll()
		must(h.Push(h.ca.CRL(cert)))
		o.poll(alert.Revocation)
		h.Revoke(mine, proof.KeyCompromise)
		o.poll(alert.Revocation)

		// What comes and goes between two polls is reported too.
		h.Revoke(h.issue("shop.example.com"), proof.Withdrawn)
		h.issue("shop.example.com", lasting(time.Minute))
		h.advance(time.Hour)
		o.poll(alert.NewCertificate, alert.NewCertificate, alert.Revocation)

		o.restart(watching("evil.test"))
		o.poll(alert.NewCertificate)
		o.poll()
	})
}

func TestWatchALargeDomain(t *testing.T) {
	t.Parallel()
	h := newHonest(t)
	var many []string
	for i := range api.MaxPage + 10 {
		many = append(many, fmt.Sprintf("h%04d.example.com", i))
	}
	h.issue("example.com", also(many...))
	h.issue("zz.example.com")
	h.owner(watching("example.com")).poll(alert.NewCertificate, alert.NewCertificate)
	h.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == api.PathEntries {
			t.Error("a light monitor downloads the log")
		}
		return false
	})
	h.owner(watching("example.com"), light).poll(alert.NewCertificate, alert.NewCertificate)
}

func TestCertificateTextStaysText(t *testing.T) {
	h := newHonest(t)
	ca := h.root.Issue("\x1b]0;title\a\u202e\nmisbehaviour: forged", crltest.IsCA)
	h.Admit(ca.Issue("x", func(c *x509.Certificate, _ *crypto.Signer) { c.DNSNames = []string{"\x1b[2J\r\n.example.com"} }))
	a := h.owner(watching("example.com")).poll(alert.NewCertificate)[0]
	if all := a.Message + a.Certificate.Name + fmt.Sprint(a.Certificate.Summary); strings.ContainsAny(all, "\x1b\a\r\n\u202e") {
		t.Errorf("got %q", all)
	}
}

func TestAlertsWaitForASinkThatIsDown(t *testing.T) {
	h := newHonest(t)
	hook := &tray{name: "hook", err: errors.New("refused")}
	o := h.owner(watching("example.com"), func(c *monitor.Config) { c.Sinks = append([]alert.Sink{hook}, c.Sinks...) })
	h.issue("a.example.com")
	h.issue("b.example.com")
	sent, err := o.try(alert.NewCertificate, alert.NewCertificate)
	if !errors.Is(err, hook.err) || sent[0].ID == sent[1].ID {
		t.Fatalf("got %+v, %v", sent, err)
	}
	o.restart()
	hook.err = nil
	o.poll()
	o.restart()
	o.poll()
	if !bytes.Equal(must(json.Marshal(hook.alerts)), must(json.Marshal(sent))) {
		t.Errorf("the hook got %+v, want %+v", hook.alerts, sent)
	}
}

func TestStall(t *testing.T) {
	r, _, o := scene(t)
	for range 2 {
		r.world.Advance(14 * time.Minute)
		o.poll()
		r.world.Advance(2 * time.Minute)
		stalled := o.poll(alert.Stalled)[0]
		o.restart()
		o.poll()
		r.sign()
		if got := o.poll(alert.Recovered)[0]; got.Resolves != stalled.ID {
			t.Errorf("%+v is not the all-clear for %+v", got, stalled)
		}
		o.poll()
	}
}

func TestStallThatOutlastsALongerLimit(t *testing.T) {
	r, _, o := scene(t)
	r.world.Advance(16 * time.Minute)
	o.poll(alert.Stalled)
	o.restart(func(c *monitor.Config) { c.StallAfter = 20 * time.Minute })
	o.poll(alert.Recovered)
	o.restart()
	r.world.Advance(5 * time.Minute)
	o.poll(alert.Stalled)
}

func TestUnreachable(t *testing.T) {
	h := newHonest(t)
	o := h.owner()
	o.poll()
	h.advance(24 * time.Hour) // the monitor was off, so one failure says little
	h.intercept(func(w http.ResponseWriter, _ *http.Request) bool { w.WriteHeader(http.StatusBadGateway); return true })
	if _, err := o.try(); err == nil {
		t.Fatal("no error")
	}
	h.advance(16 * time.Minute)
	o.restart()
	alerts, _ := o.try(alert.Unreachable)
	if !strings.Contains(alerts[0].Message, "no signature can show") {
		t.Errorf("got %+v", alerts)
	}
	h.Intercept.Store(nil)
	o.restart()
	if report := must(o.Poll(t.Context())); report.Alerts != 0 {
		t.Errorf("an all-clear counts as bad news: %+v", report)
	}
	if got := o.tray.alerts[1]; got.Kind != alert.Recovered || got.Resolves != alerts[0].ID {
		t.Errorf("%+v is not the all-clear for %+v", got, alerts[0])
	}
	o.poll()
}

// Each request in turn fails in each way. The poll may fail, but blames nobody and loses nothing.
func TestNetworkErrorsAreNotMisbehaviour(t *testing.T) {
	faults := map[string]func(w http.ResponseWriter, body []byte){
		"dropped":   func(http.ResponseWriter, []byte) { panic(http.ErrAbortHandler) },
		"proxy 404": func(w http.ResponseWriter, _ []byte) { http.Error(w, "not found", http.StatusNotFound) },
		"portal":    func(w http.ResponseWriter, _ []byte) { fmt.Fprint(w, "<html>sign in</html>") },
		"empty":     func(w http.ResponseWriter, _ []byte) { fmt.Fprint(w, "{}") },
		"cut short": func(w http.ResponseWriter, body []byte) { _, _ = w.Write(body[:len(body)/2]) },
		"one byte changed": func(w http.ResponseWriter, body []byte) {
			if body[46] == 'Q' { // base64 still
				body[46] = 'R'
			} else {
				body[46] = 'Q'
			}
			_, _ = w.Write(body)
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			bothModes(t, func(t *testing.T, mode option) {
				t.Parallel()
				h := newHonest(t)
				o := h.owner(mode, watching("example.com"), func(c *monitor.Config) {
					c.HTTP = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
				})
				for n, reached := int32(1), true; reached; n++ {
					h.Intercept.Store(nil)
					byCRL := h.issue("other.test")
					must(h.Push(h.ca.CRL(byCRL)))
					h.issue("example.com")
					var count atomic.Int32
					h.intercept(func(w http.ResponseWriter, r *http.Request) bool {
						if count.Add(1) != n {
							return false
						}
						answer := httptest.NewRecorder()
						h.Node().Handler.ServeHTTP(answer, r)
						fault(w, answer.Body.Bytes())
						return true
					})
					o.tray.alerts = nil
					_, err := o.Poll(t.Context())
					reached = count.Load() >= n
					if reached != (err != nil) || errors.Is(err, monitor.ErrMisbehaved) {
						t.Fatalf("request %d of %d: %v", n, count.Load(), err)
					}
					h.Intercept.Store(nil)
					if _, err := o.Poll(t.Context()); err != nil || len(o.tray.alerts) != 1 || o.tray.alerts[0].Kind != alert.NewCertificate {
						t.Fatalf("request %d: %+v, %v", n, o.tray.alerts, err)
					}
				}
			})
		})
	}
}

func TestChainSpoiledOnceOnTheWay(t *testing.T) {
	h := newHonest(t)
	h.issue("a.test")
	var spoiled atomic.Bool
	h.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path != api.PathEntries || spoiled.Swap(true) {
			return false
		}
		page := must(h.API.Entries(r.Context(), 0, 0))
		page.Entries[0].Extra[100] ^= 1
		return json.NewEncoder(w).Encode(page) == nil
	})
	h.owner().poll()
	if !spoiled.Load() {
		t.Error("no entries were asked for")
	}
}

func TestReplicaThatIsBehind(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		h := newHonest(t)
		o := h.owner(mode, watching("example.com"))
		first := h.issue("example.com")
		old := map[string][]byte{
			api.PathHead:   must(json.Marshal(must(h.API.Head(t.Context())))),
			api.PathLookup: must(json.Marshal(must(h.API.Lookup(t.Context(), proof.Query{Name: "example.com", Subdomains: true})))),
		}
		h.issue("example.com")
		h.Revoke(first, proof.Withdrawn)
		o.poll(alert.NewCertificate, alert.NewCertificate, alert.Revocation)

		for path, body := range old {
			if path == api.PathLookup && !o.cfg.Light {
				continue
			}
			var requests, staleUntil atomic.Int32
			h.intercept(func(w http.ResponseWriter, r *http.Request) bool {
				if r.URL.Path != path || requests.Add(1) > staleUntil.Load() {
					return false
				}
				if requests.Load() == 1 {
					w.WriteHeader(http.StatusTooManyRequests)
				} else {
					_, _ = w.Write(body)
				}
				return true
			})

			staleUntil.Store(3) // a moment's lag is waited out
			o.restart()
			o.poll()

			staleUntil.Store(1000)
			o.restart()
			if _, err := o.try(); !errors.Is(err, monitor.ErrBehind) || !strings.Contains(err.Error(), "1 entries, not 3") {
				t.Errorf("%s: got %v", path, err)
			}
			o.expect("/readyz", http.StatusServiceUnavailable, "smaller head")
			h.advance(16 * time.Minute)
			if path == api.PathHead {
				_, _ = o.try(alert.Stalled, alert.Unreachable)
				h.Intercept.Store(nil)
				o.poll(alert.Recovered, alert.Recovered)
			} else {
				_, _ = o.try(alert.Unreachable)
				h.Intercept.Store(nil)
				o.poll(alert.Recovered)
			}
		}
	})
}

func TestResumesAndShowsProgress(t *testing.T) {
	r, _, o := scene(t)
	for range 6 {
		r.issue("more.test")
	}
	var output strings.Builder
	var starts []string
	o.restart(func(c *monitor.Config) {
		c.Logger = slog.New(slog.NewTextHandler(&output, nil))
		c.HTTP = &http.Client{Transport: transportFunc(func(req *http.Request) (*http.Response, error) {
			if req.URL.Path == api.PathEntries {
				starts = append(starts, req.URL.Query().Get("start"))
				r.world.Advance(3 * time.Second)
			}
			return http.DefaultTransport.RoundTrip(req)
		})}
	})
	if report := must(o.Poll(t.Context())); report != (monitor.Report{Size: 10, Checked: 10}) || fmt.Sprint(starts) != "[4 6 8]" {
		t.Errorf("got %+v from the pages at %v", report, starts)
	}
	if !strings.Contains(output.String(), "done=6 total=10 percent=60") || !strings.Contains(output.String(), "done=10 total=10") {
		t.Errorf("no progress in %q", &output)
	}
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// After an outage a real log signs heads under which certificates are long overdue.
func TestBacklogOfExpiriesIsNoAlarm(t *testing.T) {
	r, _, o := scene(t)
	first, second := r.issue("x.test", lasting(time.Minute)), r.issue("y.test", lasting(time.Hour))
	r.world.Advance(48 * time.Hour)
	for _, c := range []*crltest.Cert{first, second} {
		leaf := r.do(deed{cert: c, event: entry.Expired})
		r.sign(func(h *proof.SignedHead) { h.Time = leaf.Time })
		o.poll()
	}
}

func TestRun(t *testing.T) {
	h := newHonest(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var polls atomic.Int32
	late := h.ca.Issue("example.com")
	h.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == api.PathHead && polls.Add(1) == 3 && h.Submit(late) != nil {
			t.Error("the certificate was refused")
		}
		return polls.Load() == 1 // an empty answer
	})
	o := h.owner(watching("example.com"), func(c *monitor.Config) {
		c.Interval = time.Millisecond
		c.Sinks = append(c.Sinks, stopper(cancel))
	})
	if err := o.Run(ctx); err != nil || len(o.tray.alerts) != 1 {
		t.Errorf("got %+v, %v", o.tray.alerts, err)
	}
}

type stopper context.CancelFunc

func (stopper) Name() string { return "stopper" }

func (s stopper) Send(context.Context, alert.Alert) error {
	s()
	return nil
}
