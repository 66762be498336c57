// Package server is a log's HTTP API. A handler decodes a request, calls the log and encodes the
// answer. The one thing decided here is how much of the machine each kind of request may take.
package server

import (
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/admission"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/page"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// A Config is what a Server serves.
type Config struct {
	Log     *ctlog.Log
	Roots   func() *chain.Roots
	Logger  *slog.Logger
	Metrics *prometheus.Registry
	CRLs    *crlwatch.Watcher
	Proxies serving.Proxies
}

// A Server is an http.Handler.
type Server struct {
	*serving.Site
	lanes lanes
}

// New returns the server of cfg.Log.
func New(cfg Config) *Server {
	ct := ctRoutes{log: cfg.Log}
	tiles := tileRoutes{log: cfg.Log}
	proofs := proofRoutes{log: cfg.Log}
	feeds := feedRoutes{log: cfg.Log, shutdowns: new(shutdowns)}
	crls := crlRoutes{crls: cfg.CRLs, uploads: serving.NewUploads()}
	roots := &rootsRoute{roots: cfg.Roots}
	writes := writeRoutes{gate: admission.Gate{Log: cfg.Log, CRLs: cfg.CRLs, Roots: cfg.Roots}, proofs: proofs}

	site := serving.NewSite(cfg.Log.Identity().URL())
	r := newRouter(cfg, site)
	lanes := newLanes()
	r.route("POST "+api.PathAddChain, lanes.submissions, serving.AsJSON(writes.addChain))
	r.route("POST "+api.PathAddPreChain, lanes.submissions, serving.AsJSON(writes.addChain))
	r.route("GET "+api.PathSTH, lanes.light, serving.AsJSON(ct.sth))
	r.route("GET "+api.PathConsistency, lanes.light, serving.AsJSON(ct.consistency))
	r.route("GET "+api.PathProofByHash, lanes.light, serving.AsJSON(ct.proofByHash))
	r.route("GET "+api.PathEntries, lanes.bulk, serving.AsJSON(ct.entries))
	r.route("GET "+api.PathRoots, lanes.staples, roots.get)
	r.route("GET "+api.PathEntryAndProof, lanes.bulk, serving.AsJSON(ct.entryAndProof))

	r.route("GET "+api.PathCheckpoint, lanes.light, ct.checkpoint)
	r.route("GET "+api.PathTile+"{path...}", lanes.hashTiles, tiles.hashes)
	r.route("GET "+api.PathTile+"data/{path...}", lanes.dataTiles, tiles.data)
	r.route("GET "+api.PathIssuer+"{fingerprint}", lanes.hashTiles, tiles.issuer)

	r.route("GET "+api.PathHead, lanes.light, serving.AsJSON(proofs.head))
	r.route("POST "+api.PathHead, lanes.presented, serving.AsJSON(proofs.present))
	r.route("POST "+api.PathProofs, lanes.staples, serving.AsJSON(proofs.proofs))
	r.route("GET "+api.PathAbsence, lanes.absence, serving.AsJSON(proofs.proveAbsence))
	r.route("GET "+api.PathLookup, lanes.bulk, serving.AsJSON(proofs.lookup))
	r.route("GET "+api.PathLeaves, lanes.bulk, serving.AsJSON(proofs.leaves))
	r.route("POST "+api.PathRevoke, lanes.revocations, serving.AsJSON(writes.revoke))
	r.route("GET "+api.PathRevocations, lanes.light, serving.AsJSON(feeds.listRevocations))
	r.route("GET "+api.PathRecent, lanes.light, feeds.recent)
	r.route("GET "+api.PathFeed, lanes.followers, feeds.part)
	r.route("GET "+api.PathBlob+"{digest}", lanes.blobs, serving.Blobs(cfg.Log.Blob))
	r.route("POST "+api.PathCRL, lanes.uploads, serving.AsJSON(crls.push))
	r.route("GET "+api.PathCoverage, lanes.reports, serving.AsJSON(crls.coverage))
	r.route("GET "+api.PathCRLHealth, lanes.reports, serving.AsJSON(crls.health))

	r.route("GET /{$}", lanes.reports, pageHandler(page.New(cfg.Log, cfg.CRLs)))
	r.route("GET /log.json", lanes.light, serving.AsJSON(proofs.identity))
	r.Health(cfg.Metrics, func() string { return troubleOf(cfg.Log) })
	registerGauges(cfg)
	return &Server{Site: site, lanes: lanes}
}
