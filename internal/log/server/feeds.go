package server

import (
	"context"
	"net/http"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// feedRoutes tell others of the log's revocations, and serve the authorities for them.
type feedRoutes struct {
	log       *ctlog.Log
	shutdowns *shutdowns
}

// part answers with one part of the feed, after waiting for news if it is asked to.
func (h feedRoutes) part(w http.ResponseWriter, r *serving.Request) error {
	q, err := api.ParseFeedQuery(r.URL.Query())
	if err != nil {
		return err
	}
	if !q.HasStart {
		q.Start = h.log.SizeAt(q.After)
	}
	if q.Wait > 0 {
		ctx, cancel := context.WithTimeout(r.Context(), q.Wait)
		defer cancel()
		stop := context.AfterFunc(h.shutdowns.of(r.Request), cancel)
		defer stop()
		h.log.AwaitNews(ctx, q.Start, q.After.Add(q.Wait))
	}

	var part []byte
	err = r.Work(func() (err error) {
		part, err = h.log.FeedPart(q.Start)
		return err
	})
	if err != nil {
		return err
	}
	serving.Send(w, http.StatusOK, "application/octet-stream", part)
	return nil
}

func (h feedRoutes) recent(w http.ResponseWriter, _ *serving.Request) error {
	list, err := h.log.RecentRevocations()
	if err != nil {
		return err
	}
	serving.Send(w, http.StatusOK, "application/octet-stream", list)
	return nil
}

func (h feedRoutes) listRevocations(r *serving.Request) (*api.Revocations, error) {
	start, err := numbers(r, "start")
	if err != nil {
		return nil, err
	}
	indexes, next, err := h.log.Revocations(start[0], api.MaxPage)
	return &api.Revocations{Indexes: append([]uint64{}, indexes...), Next: next}, err
}
