package server

import (
	"context"
	"encoding/hex"
	"io"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const blobTimeout = 10 * time.Minute

// feedRoutes tell others of the log's revocations, and serve the authorities for them.
type feedRoutes struct {
	log       *ctlog.Log
	shutdowns *shutdowns
}

// part answers with one part of the feed, after waiting for news if it is asked to.
func (h feedRoutes) part(w http.ResponseWriter, r *request) error {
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
	err = r.work(func() (err error) {
		part, err = h.log.FeedPart(q.Start)
		return err
	})
	if err != nil {
		return err
	}
	send(w, http.StatusOK, "application/octet-stream", part)
	return nil
}

func (h feedRoutes) recent(w http.ResponseWriter, _ *request) error {
	list, err := h.log.RecentRevocations()
	if err != nil {
		return err
	}
	send(w, http.StatusOK, "application/octet-stream", list)
	return nil
}

func (h feedRoutes) listRevocations(r *request) (*api.Revocations, error) {
	start, err := r.numbers("start")
	if err != nil {
		return nil, err
	}
	indexes, next, err := h.log.Revocations(start[0], api.MaxPage)
	return &api.Revocations{Indexes: append([]uint64{}, indexes...), Next: next}, err
}

func (h feedRoutes) blob(w http.ResponseWriter, r *request) error {
	digest, err := hex.DecodeString(r.PathValue("digest"))
	if err != nil || len(digest) != len(entry.Digest{}) {
		return refusal.Errorf(refusal.Malformed, "a blob is named by 64 hexadecimal digits")
	}
	blob, err := h.log.Blob(r.Context(), entry.Digest(digest))
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")

	buf := make([]byte, 256<<10)
	end := time.Now().Add(blobTimeout)
	for time.Now().Before(end) {
		n, err := blob.Read(buf)
		if err == io.EOF {
			return nil
		}
		_ = r.control.SetWriteDeadline(time.Now().Add(writeTimeout)) // not every ResponseWriter can
		if _, failed := w.Write(buf[:n]); failed != nil || err != nil {
			break
		}
	}
	panic(http.ErrAbortHandler) // how net/http is told not to pass off a part as the whole
}
