package cosigner

import (
	"context"
	"errors"
	"io"
	"net/http"
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const metricPrefix = "ctstaple_cosigner_"

// routes decode a request, call one method, and encode its answer.
type routes struct {
	*Cosigner
	uploads serving.Uploads
}

func newHandler(c *Cosigner, metrics *prometheus.Registry) http.Handler {
	h := routes{Cosigner: c, uploads: serving.NewUploads()}
	site := serving.NewSite(c.identity.URL())
	r := &serving.Router{Mux: site.Mux, Proxies: c.cfg.Proxies, Durations: serving.NewDurations(metrics, metricPrefix), Excuse: h.excuse}

	cores := runtime.GOMAXPROCS(0)
	signatures := serving.NewLane(1024, cores)
	r.Route("POST "+api.PathCosign, signatures, serving.AsJSON(h.cosign))
	r.Route("POST "+api.PathCosignHead, signatures, serving.AsJSON(h.cosignHead))
	r.Route("POST "+api.PathRevoke, serving.NewLane(256, max(1, cores/2)), serving.AsJSON(h.revoke))
	r.Route("POST "+api.PathCRL, serving.NewLane(64, 1), serving.AsJSON(h.push))
	r.Route("GET "+api.PathBlob+"{digest}", serving.NewLane(256, 1), serving.Blobs(h.blob))
	r.Route("GET /cosigner.json", serving.NewLane(64, 1), serving.AsJSON(h.describe))
	site.Mux.Handle("POST "+api.PathGossip, monitor.GossipHandler(c.monitor))
	r.Health(metrics, c.trouble)

	c.monitor.RegisterMetrics(metrics)
	h.registerGauges(metrics)
	return site
}

func (h routes) registerGauges(metrics prometheus.Registerer) {
	gauge := func(name, help string, value func() float64) {
		promauto.With(metrics).NewGaugeFunc(prometheus.GaugeOpts{Name: metricPrefix + name, Help: help}, value)
	}
	flag := func(name, help string, isSet func() bool) {
		gauge(name, help, func() float64 {
			if isSet() {
				return 1
			}
			return 0
		})
	}
	flag("ready", "1 if the cosigner is up to date, and signs.", func() bool { return h.trouble() == "" })
	flag("log_misbehaved", "1 if the cosigner signs nothing more for the log.", func() bool { return h.ledger.condemnation() != "" })
	gauge("unrelayed_revocations", "Revocations that the cosigner holds, and that the log has yet to take.",
		func() float64 { return float64(h.relay.waiting.Load()) })
}

func (h routes) excuse(r *http.Request, err error) string {
	if r.Context().Err() == nil {
		h.cfg.Monitor.Logger.Warn("request failed", "route", r.Pattern, "cause", err)
	}
	if _, ok := errors.AsType[unfollowed](err); ok {
		return "the cosigner cannot check the log up to this head at the moment"
	}
	return "the cosigner cannot answer at the moment"
}

func (h routes) cosign(r *serving.Request) (*api.Cosignatures, error) {
	in, err := serving.ReadJSON[api.CosignRequest](r)
	if err != nil {
		return nil, err
	}
	return h.signer.signCertificates(r.Context(), in, r.Work)
}

func (h routes) cosignHead(r *serving.Request) (*api.HeadCosignature, error) {
	in, err := serving.ReadJSON[api.Head](r)
	if err != nil {
		return nil, err
	}
	return h.signer.signHead(r.Context(), in.Head)
}

func (h routes) revoke(r *serving.Request) (*api.VetoReceipt, error) {
	in, err := serving.ReadJSON[api.Revoke](r)
	if err != nil {
		return nil, err
	}
	return h.revoker.revoke(r.Context(), in, r.Work)
}

func (h routes) push(r *serving.Request) (*api.CRLReceipt, error) {
	lists, issuers, err := h.uploads.Open(r)
	if err != nil {
		return nil, err
	}
	return h.revoker.push(r.Context(), lists, issuers)
}

func (h routes) blob(ctx context.Context, digest entry.Digest) (io.Reader, error) {
	blob, err := store.OpenBlob(ctx, h.ledger.store, digest)
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.Errorf(refusal.NotFound, "there is no blob %x", digest)
	}
	return blob, err
}

func (h routes) describe(*serving.Request) (*proof.Cosigner, error) { return h.identity, nil }
