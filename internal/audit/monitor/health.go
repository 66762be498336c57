package monitor

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// An outcome is what health needs to know of one poll.
type outcome struct {
	failure                error // in checking the log, not in delivering alerts
	stalled                bool
	checked                uint64
	delivered, undelivered int
}

// A standing sums up the polls so far.
type standing struct {
	last                          outcome
	lastSuccess                   time.Time
	polls, failedPolls, delivered int
}

// health lets other goroutines see how the polls are going.
type health struct {
	now      func() time.Time
	patience time.Duration // how long a poll's success counts

	mu       sync.Mutex // guards standing
	standing standing
}

func (h *health) note(o outcome) {
	h.mu.Lock()
	defer h.mu.Unlock()

	h.standing.last = o
	h.standing.polls++
	h.standing.delivered += o.delivered
	if o.failure == nil {
		h.standing.lastSuccess = h.now()
	} else {
		h.standing.failedPolls++
	}
}

func (h *health) read() standing {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.standing
}

// trouble says why the owner cannot take silence for good news, or returns "". Anyone may read it,
// so the details stay in the monitor's own logs.
func (h *health) trouble() string {
	s := h.read()
	switch {
	case s.polls == 0:
		return "the first poll has not finished"
	case errors.Is(s.last.failure, ErrMisbehaved):
		return "the log has misbehaved"
	case errors.Is(s.last.failure, ErrBehind):
		return ErrBehind.Error()
	case s.last.failure != nil:
		return "the last poll failed"
	case h.now().Sub(s.lastSuccess) > h.patience:
		return "no poll has finished for too long"
	case s.last.stalled:
		return "the log has stopped signing"
	case s.last.undelivered > 0:
		return "alerts are waiting to be delivered"
	}
	return ""
}

// serveAlive says only that the process answers: a restart does not cure what readyHandler reports.
func serveAlive(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }

func readyHandler(monitors []*Monitor) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		var troubles []string
		for _, m := range monitors {
			if trouble := m.health.trouble(); trouble != "" {
				troubles = append(troubles, m.cfg.Log.URL()+": "+trouble)
			}
		}

		w.Header().Set("Cache-Control", "no-store")
		if len(troubles) > 0 {
			http.Error(w, strings.Join(troubles, "\n"), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	}
}

// Trouble says why the monitor is not ready, in words that anyone may read, or returns "".
func (m *Monitor) Trouble() string { return m.health.trouble() }

// RegisterMetrics adds the monitor's own metrics.
func (m *Monitor) RegisterMetrics(registry prometheus.Registerer) {
	const namespace = "ctstaple_monitor"
	// A log that was made again at the same URL differs only in its ID.
	labels := prometheus.Labels{"log": m.cfg.Log.URL(), "log_id": m.cfg.Log.ID().String()}
	metrics := promauto.With(registry)
	gauge := func(name, help string, value func(standing) int64) {
		metrics.NewGaugeFunc(prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help, ConstLabels: labels},
			func() float64 { return float64(value(m.health.read())) })
	}
	counter := func(name, help string, value func(standing) int) {
		metrics.NewCounterFunc(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help, ConstLabels: labels},
			func() float64 { return float64(value(m.health.read())) })
	}

	gauge("ready", "1 if the monitor is up to date and has delivered every alert.", func(standing) int64 { return oneIf(m.health.trouble() == "") })
	gauge("misbehaved", "1 if the log's present state is proved wrong.", func(s standing) int64 { return oneIf(errors.Is(s.last.failure, ErrMisbehaved)) })
	gauge("last_success_timestamp_seconds", "When the monitor was last up to date.", func(s standing) int64 { return max(0, s.lastSuccess.Unix()) })
	gauge("log_entries", "Entries under the latest head.", func(standing) int64 { return int64(m.history.Size()) })
	gauge("checked_entries", "Entries replayed by the end of the last poll.", func(s standing) int64 { return int64(s.last.checked) })
	gauge("undelivered_alerts", "Alerts that some receiver has yet to take.", func(s standing) int64 { return int64(s.last.undelivered) })
	gauge("head_timestamp_seconds", "When the latest head was signed.", func(standing) int64 {
		if head := m.history.Head(); head != nil {
			return head.Time().Unix()
		}
		return 0
	})
	counter("polls_total", "Polls finished.", func(s standing) int { return s.polls })
	counter("failed_polls_total", "Polls that could not check the log.", func(s standing) int { return s.failedPolls })
	counter("delivered_alerts_total", "Alerts that every receiver has taken.", func(s standing) int { return s.delivered })
}

func oneIf(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
