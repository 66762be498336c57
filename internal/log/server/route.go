package server

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const writeTimeout = 30 * time.Second

// A handler either writes a whole 200 response, or writes nothing and returns why.
type handler func(http.ResponseWriter, *request) error

// A router does what all the routes have in common: lanes, refusals and timing.
type router struct {
	mux       *http.ServeMux
	log       *ctlog.Log
	logger    *slog.Logger
	durations *prometheus.HistogramVec
	proxies   Proxies
}

func newRouter(cfg Config) *router {
	durations := promauto.With(cfg.Metrics).NewHistogramVec(prometheus.HistogramOpts{
		Name: "ctstaple_log_request_duration_seconds", Help: "Time to answer API requests.",
		Buckets: prometheus.ExponentialBuckets(0.001, 4, 8),
	}, []string{"route", "code"})
	return &router{mux: http.NewServeMux(), log: cfg.Log, logger: cfg.Logger, durations: durations, proxies: cfg.Proxies}
}

func (rt *router) route(pattern string, l *lane, h handler) {
	rt.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		start := time.Now()
		req, err := l.admit(w, r, rt.proxies.clientOf(r))
		if err == nil {
			defer req.release()
			err = rt.answer(w, req, h)
		}

		status := http.StatusOK
		if err != nil {
			status = rt.refuse(w, r, err)
		}
		rt.durations.WithLabelValues(pattern, strconv.Itoa(status)).Observe(time.Since(start).Seconds())
	})
}

// answer first brings a replica up to date for a GET. A POST does that itself where it must.
func (rt *router) answer(w http.ResponseWriter, r *request, h handler) error {
	current := true
	if r.Method != http.MethodPost {
		current = rt.log.Refresh(r.Context())
	}
	err := h(w, r)
	if !current && refusal.CodeOf(err) == refusal.NotFound {
		// Another replica may have shown the client what this one lacks, and a denial would alarm it.
		return refusal.Errorf(refusal.Unavailable, "this replica may be behind the others")
	}
	return err
}

func asJSON[Out any](f func(*request) (*Out, error)) handler {
	return func(w http.ResponseWriter, r *request) error {
		out, err := f(r)
		if err != nil {
			return err
		}
		body, err := json.Marshal(out)
		if err != nil {
			return err
		}
		send(w, http.StatusOK, "application/json", body)
		return nil
	}
}

func send(w http.ResponseWriter, status int, contentType string, body []byte) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout)) // not every ResponseWriter can
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // the client has gone
}

// refuse reports err. What is not a refusal is the log's own trouble: the details stay in its logs.
func (rt *router) refuse(w http.ResponseWriter, r *http.Request, err error) int {
	e, ok := errors.AsType[*refusal.Error](err)
	if !ok {
		e = &refusal.Error{Code: refusal.Unavailable, Message: "the log cannot answer at the moment"}
		if errors.Is(err, ctlog.ErrHalted) {
			e.Message = ctlog.ErrHalted.Error()
		} else if r.Context().Err() == nil && rt.log.Ready() == nil {
			rt.logger.Warn("request failed", "route", r.Pattern, "cause", err)
		}
	}
	status := statusOf(e.Code)
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	sendRefusal(w, status, e)
	return status
}

func sendRefusal(w http.ResponseWriter, status int, e *refusal.Error) {
	body, _ := json.Marshal(e) // two strings
	send(w, status, "application/json", body)
}

func statusOf(code refusal.Code) int {
	switch code {
	case refusal.TooLarge:
		return http.StatusRequestEntityTooLarge
	case refusal.NotFound:
		return http.StatusNotFound
	case refusal.Current:
		return http.StatusConflict
	case refusal.Revoked, refusal.KeyBlocked, refusal.BadSignature:
		return http.StatusForbidden
	case refusal.Busy:
		return http.StatusTooManyRequests
	case refusal.Unavailable:
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}

// numbers reads query parameters that must be whole numbers.
func (r *request) numbers(names ...string) ([]uint64, error) {
	query := r.URL.Query()
	values := make([]uint64, len(names))
	for i, name := range names {
		n, err := parseNumber(name, query.Get(name))
		if err != nil {
			return nil, err
		}
		values[i] = n
	}
	return values, nil
}

func parseNumber(name, text string) (uint64, error) {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, refusal.Errorf(refusal.Malformed, "parameter %q must be a whole number", name)
	}
	return n, nil
}
