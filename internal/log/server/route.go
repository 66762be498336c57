package server

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const writeTimeout = 30 * time.Second

// A handler either writes a whole 200 response, or writes nothing and returns why.
type handler func(http.ResponseWriter, *request) error

func (s *Server) route(pattern string, l *lane, h handler) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		start, status := time.Now(), http.StatusOK
		w.Header().Set("Cache-Control", "no-store")
		req, err := l.admit(w, r)
		if err == nil {
			defer req.release()
			current := r.Method == http.MethodPost || s.Log.Refresh(r.Context())
			if err = h(w, req); !current && refusal.CodeOf(err) == refusal.NotFound {
				// Another replica may have shown the client what this one lacks, and a denial would alarm it.
				err = refusal.Errorf(refusal.Unavailable, "this replica may be behind the others")
			}
		}
		if err != nil {
			status = s.refuse(w, r, err)
		}
		s.requests.WithLabelValues(pattern, strconv.Itoa(status)).Observe(time.Since(start).Seconds())
	})
}

func asJSON[Out any](f func(*request) (*Out, error)) handler {
	return func(w http.ResponseWriter, r *request) error {
		out, err := f(r)
		if err != nil {
			return err
		}
		body, err := json.Marshal(out)
		if err == nil {
			send(w, http.StatusOK, "application/json", body)
		}
		return err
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
func (s *Server) refuse(w http.ResponseWriter, r *http.Request, err error) int {
	e, ok := errors.AsType[*refusal.Error](err)
	if !ok {
		e = &refusal.Error{Code: refusal.Unavailable, Message: "the log cannot answer at the moment"}
		if errors.Is(err, ctlog.ErrHalted) {
			e.Message = ctlog.ErrHalted.Error()
		} else if r.Context().Err() == nil && s.Log.Ready() == nil {
			s.Logger.Warn("request failed", "route", r.Pattern, "cause", err)
		}
	}
	status := statusOf(e.Code)
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	body, _ := json.Marshal(e) // two strings
	send(w, status, "application/json", body)
	return status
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
	query, values := r.URL.Query(), make([]uint64, len(names))
	for i, name := range names {
		var err error
		if values[i], err = parseNumber(name, query.Get(name)); err != nil {
			return nil, err
		}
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
