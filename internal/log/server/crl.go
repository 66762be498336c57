package server

import (
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// crlRoutes take pushed CRLs, and report what they cover.
type crlRoutes struct {
	crls    *crlwatch.Watcher
	uploads serving.Uploads
}

func (h crlRoutes) push(r *serving.Request) (*api.CRLReceipt, error) {
	lists, issuers, err := h.uploads.Open(r)
	if err != nil {
		return nil, err
	}
	return h.crls.Push(r.Context(), lists, issuers)
}

func (h crlRoutes) coverage(r *serving.Request) (out *api.Coverage, err error) {
	id, err := parseID(r.URL.Query().Get("id"))
	if err != nil {
		return nil, err
	}
	err = r.Work(func() (err error) {
		out, err = h.crls.Coverage(r.Context(), id)
		return err
	})
	return out, err
}

func (h crlRoutes) health(r *serving.Request) (out *api.CRLHealth, err error) {
	err = r.Work(func() (err error) {
		out, err = h.crls.Health(r.Context())
		return err
	})
	return out, err
}
