// Package server serves a log's HTTP API.
package server

import (
	"log/slog"
	"net/http"
	"net/url"
	"runtime"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/log/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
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
}

// A Server is an http.Handler.
type Server struct {
	Config
	mux      *http.ServeMux
	prefix   string
	requests *prometheus.HistogramVec

	// Each kind of work has its own lane, so that a flood of one leaves room for staples.
	light, staples, submissions, revocations, presented, bulk, absence, blobs, uploads, reports *lane
}

// New returns the server of cfg.Log.
func New(cfg Config) *Server {
	cores := runtime.GOMAXPROCS(0)
	s := &Server{
		Config:      cfg,
		mux:         http.NewServeMux(),
		light:       newLane(4096, cores),
		staples:     newLane(4096, cores),
		submissions: newLane(8192, cores),
		revocations: newLane(256, max(1, cores/2)),
		presented:   newLane(64, 1),
		bulk:        newLane(32, max(1, cores/2)),
		absence:     newLane(16, max(1, cores/8)), // each takes two cores
		blobs:       newLane(16, 1),
		uploads:     newLane(4, 1),
		reports:     newLane(64, 1),
	}
	if u, err := url.Parse(cfg.Log.Identity().URL()); err == nil {
		s.prefix = u.Path
	}
	s.registerMetrics()

	s.route("POST "+api.PathAddChain, s.submissions, asJSON(s.addChain))
	s.route("POST "+api.PathAddPreChain, s.submissions, asJSON(s.addChain))
	s.route("GET "+api.PathSTH, s.light, asJSON(s.sth))
	s.route("GET "+api.PathConsistency, s.light, asJSON(s.consistency))
	s.route("GET "+api.PathProofByHash, s.light, asJSON(s.proofByHash))
	s.route("GET "+api.PathEntries, s.bulk, asJSON(s.entries))
	s.route("GET "+api.PathRoots, s.staples, s.roots())
	s.route("GET "+api.PathEntryAndProof, s.bulk, asJSON(s.entryAndProof))
	s.route("GET "+api.PathCheckpoint, s.light, s.checkpoint)

	s.route("GET "+api.PathHead, s.light, asJSON(s.head))
	s.route("POST "+api.PathHead, s.presented, asJSON(s.present))
	s.route("POST "+api.PathProofs, s.staples, asJSON(s.proofs))
	s.route("GET "+api.PathAbsence, s.absence, asJSON(s.proveAbsence))
	s.route("GET "+api.PathLookup, s.bulk, asJSON(s.lookup))
	s.route("GET "+api.PathLeaves, s.bulk, asJSON(s.leaves))
	s.route("POST "+api.PathRevoke, s.revocations, asJSON(s.revoke))
	s.route("GET "+api.PathRevocations, s.light, asJSON(s.listRevocations))
	s.route("GET "+api.PathRecent, s.light, s.recent)
	s.route("GET "+api.PathBlob+"{digest}", s.blobs, s.blob)
	s.route("POST "+api.PathCRL, s.uploads, asJSON(s.pushCRL))
	s.route("GET "+api.PathCoverage, s.reports, asJSON(s.coverage))
	s.route("GET "+api.PathCRLHealth, s.reports, asJSON(s.crlHealth))

	s.route("GET /{$}", s.reports, s.page())
	s.route("GET /log.json", s.light, asJSON(s.identity))
	s.mux.HandleFunc("GET /healthz", s.healthy)
	s.mux.HandleFunc("GET /readyz", s.ready)
	return s
}

// ServeHTTP answers both at the root and below the path of the log's URL, since a proxy in front
// may or may not strip that.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if _, pattern := s.mux.Handler(r); pattern == "" && s.prefix != "" && strings.HasPrefix(r.URL.Path, s.prefix+"/") {
		http.StripPrefix(s.prefix, s.mux).ServeHTTP(w, r)
		return
	}
	s.mux.ServeHTTP(w, r)
}
