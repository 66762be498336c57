package monitor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/ctstaple/ctstaple/internal/audit/judge"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const (
	maxConnections = 256
	maxChecking    = 4 // messages whose signatures and witnesses are being checked at once
	maxScrapes     = 4
	requestTimeout = 10 * time.Second
)

// Serve runs the Handler of monitors on l until ctx ends.
func Serve(ctx context.Context, l net.Listener, monitors ...*Monitor) error {
	srv := &http.Server{Handler: Handler(monitors...), ReadTimeout: requestTimeout, WriteTimeout: 2 * requestTimeout, MaxHeaderBytes: 16 << 10}
	defer srv.Close()
	stop := context.AfterFunc(ctx, func() { srv.Close() })
	defer stop()

	err := srv.Serve(netutil.LimitListener(l, maxConnections))
	if ctx.Err() == nil {
		return err
	}
	return nil
}

// Handler returns the health, metrics and gossip endpoints of monitors, which are of different logs.
func Handler(monitors ...*Monitor) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	for _, m := range monitors {
		m.RegisterMetrics(registry)
	}

	mux := http.NewServeMux()
	mux.Handle("POST "+api.PathGossip, GossipHandler(monitors...))
	mux.HandleFunc("GET /healthz", serveAlive)
	mux.Handle("GET /readyz", readyHandler(monitors))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	return mux
}

// GossipHandler returns the gossip endpoint alone.
func GossipHandler(monitors ...*Monitor) http.Handler {
	return &gossipHandler{monitors: monitors, checking: make(chan struct{}, maxChecking)}
}

// A gossipHandler keeps only what a log has really said, for the next poll to judge, and passes
// over what is about other logs.
type gossipHandler struct {
	monitors []*Monitor
	checking chan struct{} // a semaphore
}

func (h *gossipHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, api.MaxRequest))
	if err != nil {
		refuse(w, err)
		return
	}

	select {
	case h.checking <- struct{}{}:
		defer func() { <-h.checking }()
	default:
		refuse(w, judge.ErrFull)
		return
	}

	if err := h.receive(body); err != nil {
		refuse(w, err)
		return
	}
	answer(w, http.StatusOK, latestHeads(h.monitors...))
}

func (h *gossipHandler) receive(body []byte) (failures error) {
	var in Message
	if err := json.Unmarshal(body, &in); err != nil {
		return fmt.Errorf("not a gossip message: %w", err)
	}
	if max(len(in.Heads), len(in.Staples), len(in.Absences), len(in.SCTs)) > api.MaxGossip {
		return fmt.Errorf("a message has at most %d items of each kind", api.MaxGossip)
	}

	for _, m := range h.monitors {
		failures = errors.Join(failures, m.receive(&in))
	}
	return failures
}

func refuse(w http.ResponseWriter, err error) {
	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case tooLarge:
		message := fmt.Sprintf("a message has at most %d bytes", api.MaxRequest)
		answer(w, http.StatusRequestEntityTooLarge, refusal.Error{Code: refusal.TooLarge, Message: message})
	case errors.Is(err, judge.ErrFull):
		w.Header().Set("Retry-After", "10")
		answer(w, http.StatusTooManyRequests, refusal.Error{Code: refusal.Busy, Message: judge.ErrFull.Error()})
	default:
		answer(w, http.StatusBadRequest, refusal.Error{Code: refusal.Malformed, Message: err.Error()})
	}
}

func answer[T api.Gossip | refusal.Error](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the sender has gone
}
