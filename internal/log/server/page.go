package server

import (
	"net/http"

	"github.com/ctstaple/ctstaple/internal/log/page"
	"github.com/ctstaple/ctstaple/proof"
)

func (s *Server) page() handler {
	p, policy := page.New(s.Log, s.CRLs), page.ContentSecurityPolicy()
	return func(w http.ResponseWriter, r *request) error {
		var html []byte
		status := http.StatusOK
		err := r.work(func() error {
			body, code, err := p.Render(r.Context(), r.URL.Query())
			if html = body; code != "" {
				status = statusOf(code)
			}
			return err
		})
		if err == nil {
			w.Header().Set("Content-Security-Policy", policy)
			w.Header().Set("Referrer-Policy", "no-referrer")
			send(w, status, "text/html; charset=utf-8", html)
		}
		return err
	}
}

func (s *Server) identity(*request) (*proof.Log, error) { return s.Log.Identity(), nil }
