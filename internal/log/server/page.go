package server

import (
	"net/http"

	"github.com/ctstaple/ctstaple/internal/log/page"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/serving"
)

func pageHandler(p *page.Page) serving.Handler {
	policy := page.ContentSecurityPolicy()
	return func(w http.ResponseWriter, r *serving.Request) error {
		if page.IsDownload(r.URL.Query()) {
			return download(w, r, p)
		}

		var html []byte
		var code refusal.Code
		err := r.Work(func() (err error) {
			html, code, err = p.Render(r.Context(), r.URL.Query())
			return err
		})
		if err != nil {
			return err
		}

		status := http.StatusOK
		if code != "" {
			status = serving.StatusOf(code)
		}
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("Referrer-Policy", "no-referrer")
		serving.Send(w, status, "text/html; charset=utf-8", html)
		return nil
	}
}

func download(w http.ResponseWriter, r *serving.Request, p *page.Page) error {
	var file page.File
	err := r.Work(func() (err error) {
		file, err = p.Download(r.Context(), r.URL.Query())
		return err
	})
	if err != nil {
		return err
	}
	w.Header().Set("Content-Disposition", `attachment; filename="`+file.Name+`"`)
	serving.Send(w, http.StatusOK, "application/pem-certificate-chain", file.PEM)
	return nil
}
