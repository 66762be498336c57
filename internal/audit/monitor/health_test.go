package monitor_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
)

// expect checks what a route of the monitor answers. It leaves out the labels of metrics.
func (o *owner) expect(path string, status int, texts ...string) {
	o.t.Helper()
	w := httptest.NewRecorder()
	monitor.Handler(o.Monitor).ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	body := strings.ReplaceAll(w.Body.String(), fmt.Sprintf("{log=%q,log_id=%q}", o.cfg.Log.URL(), o.cfg.Log.ID()), "")
	for _, text := range texts {
		if w.Code != status || !strings.Contains(body, text) {
			o.t.Errorf("%s: want %d with %q, got %d with %.2000s", path, status, text, w.Code, body)
		}
	}
}

func TestHealthAndMetrics(t *testing.T) {
	r := newRogue(t)
	hook := &tray{name: "hook"}
	o := newOwner(t, r.log, r.world, watching("example.com"), func(c *monitor.Config) { c.Sinks = append(c.Sinks, hook) })
	notReady := func(why string) {
		t.Helper()
		o.expect("/healthz", http.StatusOK, "ok")
		o.expect("/readyz", http.StatusServiceUnavailable, why)
		o.expect("/metrics", http.StatusOK, "monitor_ready 0\n")
	}
	notReady("first poll")

	victim := r.issue("example.com")
	hook.err = errors.New("down")
	_, _ = o.try(alert.NewCertificate)
	notReady("waiting to be delivered")
	o.expect("/metrics", http.StatusOK, "undelivered_alerts 1\n", "failed_polls_total 0\n")

	hook.err = nil
	o.poll()
	o.expect("/readyz", http.StatusOK, "ready")
	o.expect("/metrics", http.StatusOK, "monitor_ready 1\n", "log_entries 1\n", "checked_entries 1\n", "monitor_polls_total 2\n", "delivered_alerts_total 1\n",
		fmt.Sprintf("last_success_timestamp_seconds %g\n", float64(r.world.Now().Unix())))

	r.world.Advance(20 * time.Minute)
	notReady("no poll has finished")
	o.poll(alert.Stalled)
	notReady("stopped signing")

	r.slip(victim)
	r.issue("cover.test")
	_, _ = o.try(alert.Recovered, alert.Misbehaviour)
	notReady("misbehaved")
	o.expect("/metrics", http.StatusOK, "misbehaved 1\n", "failed_polls_total 1\n")
}
