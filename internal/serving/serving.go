// Package serving is what a log and a cosigner share in answering the public over HTTP: the limits
// that keep one client from starving the others, and the form of answers and refusals.
package serving

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	maxConnections = 16384
	shutdownGrace  = 10 * time.Second
)

// Serve answers on l until ctx ends, and then lets the requests under way finish.
func Serve(ctx context.Context, l net.Listener, handler http.Handler, proxies Proxies, logger *slog.Logger) error {
	srv := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		WriteTimeout:      time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    MaxHeader,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- srv.Serve(LimitConnections(l, maxConnections, proxies)) }()
	select {
	case err := <-failed:
		return errors.Join(err, srv.Close())
	case <-ctx.Done():
	}

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if err := srv.Shutdown(ctx); err != nil {
		return srv.Close()
	}
	return nil
}

// A Site is an http.Handler that answers both at the root and below the path of its public URL,
// since a proxy in front may or may not strip that.
type Site struct {
	Mux    *http.ServeMux
	Prefix string
}

// NewSite returns a site with no routes.
func NewSite(publicURL string) *Site {
	s := &Site{Mux: http.NewServeMux()}
	if u, err := url.Parse(publicURL); err == nil {
		s.Prefix = u.Path
	}
	return s
}

func (s *Site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store") // unless a route knows better; caches keep a bare 404
	if e := checkHeader(r); e != nil {
		sendRefusal(w, http.StatusRequestHeaderFieldsTooLarge, e)
		return
	}

	_, pattern := s.Mux.Handler(r)
	switch {
	case pattern != "" || s.Prefix == "":
		s.Mux.ServeHTTP(w, r)
	case r.URL.Path == s.Prefix: // a page's links are relative to the last slash
		page := url.URL{Path: s.Prefix + "/", RawQuery: r.URL.RawQuery}
		http.Redirect(w, r, page.String(), http.StatusPermanentRedirect)
	case strings.HasPrefix(r.URL.Path, s.Prefix+"/"):
		http.StripPrefix(s.Prefix, s.Mux).ServeHTTP(w, r)
	default:
		s.Mux.ServeHTTP(w, r)
	}
}
