package server

import (
	"errors"
	"log/slog"
	"net/http"
	"strconv"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// A router adds to the common routing what a log's replicas need.
type router struct {
	*serving.Router
	log    *ctlog.Log
	logger *slog.Logger
}

func newRouter(cfg Config, site *serving.Site) *router {
	rt := &router{log: cfg.Log, logger: cfg.Logger}
	rt.Router = &serving.Router{Mux: site.Mux, Proxies: cfg.Proxies, Durations: serving.NewDurations(cfg.Metrics, "ctstaple_log_"), Excuse: rt.excuse}
	return rt
}

func (rt *router) route(pattern string, l *serving.Lane, h serving.Handler) {
	rt.Route(pattern, l, func(w http.ResponseWriter, r *serving.Request) error { return rt.answer(w, r, h) })
}

// answer first brings a replica up to date for a GET. A POST does that itself where it must.
func (rt *router) answer(w http.ResponseWriter, r *serving.Request, h serving.Handler) error {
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

func (rt *router) excuse(r *http.Request, err error) string {
	if errors.Is(err, ctlog.ErrHalted) {
		return ctlog.ErrHalted.Error()
	}
	if r.Context().Err() == nil && rt.log.Ready() == nil {
		rt.logger.Warn("request failed", "route", r.Pattern, "cause", err)
	}
	return "the log cannot answer at the moment"
}

// numbers reads query parameters that must be whole numbers.
func numbers(r *serving.Request, names ...string) ([]uint64, error) {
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
