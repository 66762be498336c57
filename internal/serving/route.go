package serving

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// A Handler either writes a whole 200 response, or writes nothing and returns why.
type Handler func(http.ResponseWriter, *Request) error

// A Router does what all routes have in common: lanes, refusals and timing.
type Router struct {
	Mux       *http.ServeMux
	Proxies   Proxies
	Durations *prometheus.HistogramVec // from NewDurations

	// Excuse turns an error that is no refusal into what the client is told. Such an error is the
	// server's own trouble, and the details stay in its logs.
	Excuse func(*http.Request, error) string
}

// NewDurations registers the metric of a Router, with a name that starts with prefix.
func NewDurations(metrics prometheus.Registerer, prefix string) *prometheus.HistogramVec {
	return promauto.With(metrics).NewHistogramVec(prometheus.HistogramOpts{
		Name: prefix + "request_duration_seconds", Help: "Time to answer API requests.",
		Buckets: prometheus.ExponentialBuckets(0.001, 4, 8),
	}, []string{"route", "code"})
}

// Route has h answer the requests that match pattern, within the limits of l.
func (rt *Router) Route(pattern string, l *Lane, h Handler) {
	rt.Mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		start := time.Now()
		req, err := l.admit(w, r, rt.Proxies.ClientOf(r))
		if err == nil {
			defer req.release()
			err = h(w, req)
		}

		status := http.StatusOK
		if err != nil {
			status = rt.refuse(w, r, err)
		}
		rt.Durations.WithLabelValues(pattern, strconv.Itoa(status)).Observe(time.Since(start).Seconds())
	})
}

func (rt *Router) refuse(w http.ResponseWriter, r *http.Request, err error) int {
	e, ok := errors.AsType[*refusal.Error](err)
	if !ok {
		e = &refusal.Error{Code: refusal.Unavailable, Message: rt.Excuse(r, err)}
	}
	status := StatusOf(e.Code)
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	sendRefusal(w, status, e)
	return status
}

// Health adds the routes for whoever runs the server. They bypass the lanes, so that they answer
// under any load. trouble returns what anyone may be told of why the server is not ready, or "".
func (rt *Router) Health(metrics prometheus.Gatherer, trouble func() string) {
	// This says only that the process answers: a restart does not cure what trouble reports.
	rt.Mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		Send(w, http.StatusOK, "text/plain", []byte("ok\n"))
	})
	rt.Mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if why := trouble(); why != "" {
			w.Header().Set("Retry-After", "1")
			Send(w, http.StatusServiceUnavailable, "text/plain", []byte(why+"\n"))
			return
		}
		Send(w, http.StatusOK, "text/plain", []byte("ready\n"))
	})
	rt.Mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
}

// StatusOf returns the HTTP status of a refusal.
func StatusOf(code refusal.Code) int {
	switch code {
	case refusal.TooLarge:
		return http.StatusRequestEntityTooLarge
	case refusal.NotFound:
		return http.StatusNotFound
	case refusal.Current:
		return http.StatusConflict
	case refusal.Revoked, refusal.KeyBlocked, refusal.BadSignature, refusal.Misbehaved:
		return http.StatusForbidden
	case refusal.Busy:
		return http.StatusTooManyRequests
	case refusal.Unavailable:
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}
