// Package peers makes a log follow other logs' revocations, so that a certificate revoked at one
// cannot be taken to another.
//
// A peer is trusted for nothing. It only points to authorities, which this log checks as it would
// a stranger's request; the worst that a peer can do is stay silent.
package peers

import (
	"context"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// DefaultInterval is how often a peer is asked for news, unless Config says otherwise.
const DefaultInterval = 10 * time.Second

// A Config says whom to follow, and for which log.
type Config struct {
	Peers    []*proof.Log
	Interval time.Duration

	Log     *ctlog.Log
	CRLs    *crlwatch.Watcher
	HTTP    *http.Client // nil for the default
	Store   store.Store
	Roots   func() *chain.Roots
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

type metrics struct {
	entries          *prometheus.CounterVec
	waiting, reached *prometheus.GaugeVec
}

func newMetrics(registry prometheus.Registerer) metrics {
	const prefix = "ctstaple_log_peer_"
	factory, byPeer := promauto.With(registry), []string{"peer"}
	return metrics{
		entries: factory.NewCounterVec(prometheus.CounterOpts{Name: prefix + "revocations_total", Help: "A peer's revocations, by result."}, []string{"peer", "result"}),
		waiting: factory.NewGaugeVec(prometheus.GaugeOpts{Name: prefix + "retries", Help: "A peer's revocations that wait to be tried again."}, byPeer),
		reached: factory.NewGaugeVec(prometheus.GaugeOpts{Name: prefix + "caught_up_timestamp_seconds", Help: "When the log last read to the end of a peer."}, byPeer),
	}
}

// Follow starts following each peer, and returns the function that stops it. The log itself may
// be among the peers, so that a group of logs can share one list.
func Follow(cfg Config) (stop func()) {
	if cfg.Interval <= 0 {
		cfg.Interval = DefaultInterval
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	m := newMetrics(cfg.Metrics)
	followed := map[proof.LogID]bool{cfg.Log.Identity().ID(): true}
	for _, peer := range cfg.Peers {
		if !followed[peer.ID()] {
			followed[peer.ID()] = true
			running.Go(func() { newFollower(cfg, peer, m).run(ctx) })
		}
	}
	return func() {
		cancel()
		running.Wait()
	}
}

// A follower follows one peer.
type follower struct {
	cfg     Config
	peer    *proof.Log
	api     *api.Client
	client  *logclient.Client
	logger  *slog.Logger
	metrics metrics
}

func newFollower(cfg Config, peer *proof.Log, m metrics) *follower {
	m.reached.WithLabelValues(peer.URL()) // zero until then, so that an alert can see a peer that never answers
	return &follower{
		cfg: cfg, peer: peer, metrics: m, logger: cfg.Logger.With("peer", peer.URL()),
		api: &api.Client{URL: peer.URL(), HTTP: cfg.HTTP}, client: logclient.New(peer, logclient.Config{HTTPClient: cfg.HTTP, Now: cfg.Log.Now}),
	}
}

func (f *follower) run(ctx context.Context) {
	ticker := time.NewTicker(f.cfg.Interval)
	defer ticker.Stop()
	for failing := false; ; {
		err := f.pass(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil && !failing:
			f.logger.Warn("a peer cannot be followed for now", "cause", err)
		case err == nil && failing:
			f.logger.Info("a peer is followed again")
		}
		failing = err != nil
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}
