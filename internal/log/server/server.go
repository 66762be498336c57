// Package server is a log's HTTP API. A handler decodes a request, calls the log and encodes the
// answer. The one thing decided here is how much of the machine each kind of request may take.
package server

import (
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ctstaple/ctstaple/internal/log/admission"
	"github.com/ctstaple/ctstaple/internal/log/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/page"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// A Config is what a Server serves.
type Config struct {
	Log     *ctlog.Log
	Roots   func() *chain.Roots
	Logger  *slog.Logger
	Metrics *prometheus.Registry
	CRLs    *crlwatch.Watcher
	Proxies Proxies
}

// A Server is an http.Handler.
type Server struct {
	mux    *http.ServeMux
	prefix string // the path of the log's URL
	lanes  lanes
}

// New returns the server of cfg.Log.
func New(cfg Config) *Server {
	ct := ctRoutes{log: cfg.Log}
	tiles := tileRoutes{log: cfg.Log}
	proofs := proofRoutes{log: cfg.Log}
	feeds := feedRoutes{log: cfg.Log, shutdowns: new(shutdowns)}
	health := healthRoutes{log: cfg.Log}
	crls := crlRoutes{crls: cfg.CRLs, large: newQuota(largeUploads)}
	roots := &rootsRoute{roots: cfg.Roots}
	writes := writeRoutes{gate: admission.Gate{Log: cfg.Log, CRLs: cfg.CRLs, Roots: cfg.Roots}, proofs: proofs}

	r := newRouter(cfg)
	lanes := newLanes()
	r.route("POST "+api.PathAddChain, lanes.submissions, asJSON(writes.addChain))
	r.route("POST "+api.PathAddPreChain, lanes.submissions, asJSON(writes.addChain))
	r.route("GET "+api.PathSTH, lanes.light, asJSON(ct.sth))
	r.route("GET "+api.PathConsistency, lanes.light, asJSON(ct.consistency))
	r.route("GET "+api.PathProofByHash, lanes.light, asJSON(ct.proofByHash))
	r.route("GET "+api.PathEntries, lanes.bulk, asJSON(ct.entries))
	r.route("GET "+api.PathRoots, lanes.staples, roots.get)
	r.route("GET "+api.PathEntryAndProof, lanes.bulk, asJSON(ct.entryAndProof))

	r.route("GET "+api.PathCheckpoint, lanes.light, ct.checkpoint)
	r.route("GET "+api.PathTile+"{path...}", lanes.hashTiles, tiles.hashes)
	r.route("GET "+api.PathTile+"data/{path...}", lanes.dataTiles, tiles.data)
	r.route("GET "+api.PathIssuer+"{fingerprint}", lanes.hashTiles, tiles.issuer)

	r.route("GET "+api.PathHead, lanes.light, asJSON(proofs.head))
	r.route("POST "+api.PathHead, lanes.presented, asJSON(proofs.present))
	r.route("POST "+api.PathProofs, lanes.staples, asJSON(proofs.proofs))
	r.route("GET "+api.PathAbsence, lanes.absence, asJSON(proofs.proveAbsence))
	r.route("GET "+api.PathLookup, lanes.bulk, asJSON(proofs.lookup))
	r.route("GET "+api.PathLeaves, lanes.bulk, asJSON(proofs.leaves))
	r.route("POST "+api.PathRevoke, lanes.revocations, asJSON(writes.revoke))
	r.route("GET "+api.PathRevocations, lanes.light, asJSON(feeds.listRevocations))
	r.route("GET "+api.PathRecent, lanes.light, feeds.recent)
	r.route("GET "+api.PathFeed, lanes.followers, feeds.part)
	r.route("GET "+api.PathBlob+"{digest}", lanes.blobs, feeds.blob)
	r.route("POST "+api.PathCRL, lanes.uploads, asJSON(crls.push))
	r.route("GET "+api.PathCoverage, lanes.reports, asJSON(crls.coverage))
	r.route("GET "+api.PathCRLHealth, lanes.reports, asJSON(crls.health))

	r.route("GET /{$}", lanes.reports, pageHandler(page.New(cfg.Log, cfg.CRLs)))
	r.route("GET /log.json", lanes.light, asJSON(proofs.identity))
	r.mux.HandleFunc("GET /healthz", health.alive)
	r.mux.HandleFunc("GET /readyz", health.ready)
	r.mux.Handle("GET /metrics", promhttp.HandlerFor(cfg.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	registerGauges(cfg)

	s := &Server{mux: r.mux, lanes: lanes}
	if u, err := url.Parse(cfg.Log.Identity().URL()); err == nil {
		s.prefix = u.Path
	}
	return s
}

// ServeHTTP answers both at the root and below the path of the log's URL, since a proxy in front
// may or may not strip that.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store") // unless a route knows better; caches keep a bare 404
	if e := checkHeader(r); e != nil {
		sendRefusal(w, http.StatusRequestHeaderFieldsTooLarge, e)
		return
	}

	_, pattern := s.mux.Handler(r)
	switch {
	case pattern != "" || s.prefix == "":
		s.mux.ServeHTTP(w, r)
	case r.URL.Path == s.prefix: // the page's links are relative to the last slash
		page := url.URL{Path: s.prefix + "/", RawQuery: r.URL.RawQuery}
		http.Redirect(w, r, page.String(), http.StatusPermanentRedirect)
	case strings.HasPrefix(r.URL.Path, s.prefix+"/"):
		http.StripPrefix(s.prefix, s.mux).ServeHTTP(w, r)
	default:
		s.mux.ServeHTTP(w, r)
	}
}
