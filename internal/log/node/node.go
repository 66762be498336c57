// Package node assembles a running log from its folder: store, sequencer, CRLs, peers and HTTP API.
package node

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/peers"
	"github.com/ctstaple/ctstaple/internal/log/server"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// A Config describes a node. Only Dir is required.
type Config struct {
	Dir        logdir.Dir
	Store      string // a PostgreSQL URL; empty for the embedded store
	DataDir    string // see logdir.Layout
	AnchorFile string
	NewAnchor  bool   // start even if the anchor has gone
	CacheDir   string // by default one of the layout's
	CacheBytes int64  // of memory
	Clock      ctlog.Clock
	Logger     *slog.Logger

	TrustedProxies serving.Proxies

	CRLs crlwatch.Policy // by default no CRL is fetched

	Peers        []*proof.Log // whose revocations to follow
	PeerInterval time.Duration
	PeerHTTP     *http.Client // nil for the default
}

// A Node is one process's share of a log.
type Node struct {
	Log     *ctlog.Log
	CRLs    *crlwatch.Watcher
	Handler http.Handler

	cfg           Config
	store         store.Store
	cache         *stateCache
	roots         atomic.Pointer[chain.Roots]
	stopPeers     func()
	stopSnapshots func()
}

// Open starts a node.
func Open(ctx context.Context, cfg Config) (*Node, error) {
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	n := &Node{cfg: cfg}
	identity, err := cfg.Dir.Identity()
	if err != nil {
		return nil, err
	}
	keys, err := cfg.Dir.Keys()
	if err != nil {
		return nil, err
	}
	if err := n.ReloadRoots(); err != nil {
		return nil, err
	}
	layout := logdir.Layout{Dir: cfg.Dir, DataDir: cfg.DataDir, LastHead: cfg.AnchorFile}
	if err := checkSurroundings(cfg, layout); err != nil {
		return nil, err
	}
	n.store, err = Location{Folder: layout.StoreFolder(), URL: cfg.Store, Log: identity}.Open(ctx, cfg.Logger)
	if err != nil {
		return nil, err
	}
	anchor := layout.Anchor(identity)
	if err := checkAnchor(ctx, cfg, anchor, n.store); err != nil {
		return nil, errors.Join(err, n.store.Close())
	}
	n.cache, err = openCache(cfg, layout, keys.Accumulator)
	if err != nil {
		return nil, errors.Join(err, n.store.Close())
	}
	n.Log, err = ctlog.Open(ctx, ctlog.Config{
		Identity: identity, Keys: keys, Store: n.store, State: n.cache, Logger: cfg.Logger, Clock: cfg.Clock, Anchor: anchor,
	})
	if err != nil {
		return nil, errors.Join(err, n.cache.Close(), n.store.Close())
	}

	metrics := prometheus.NewRegistry()
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	n.CRLs, err = crlwatch.Open(ctx, crlwatch.Config{
		Policy: cfg.CRLs, Log: n.Log, Store: n.store, Roots: n.roots.Load, Upgraded: cfg.Dir.Upgraded,
		Logger: cfg.Logger, Metrics: prometheus.WrapRegistererWithPrefix("ctstaple_log_", metrics),
	})
	if err != nil {
		n.Log.Close()
		return nil, errors.Join(err, n.cache.Close(), n.store.Close())
	}
	n.stopPeers = peers.Follow(peers.Config{
		Peers: cfg.Peers, Interval: cfg.PeerInterval, HTTP: cfg.PeerHTTP,
		Log: n.Log, CRLs: n.CRLs, Store: n.store, Roots: n.roots.Load, Logger: cfg.Logger, Metrics: metrics,
	})
	n.stopSnapshots = func() {}
	if s, ok := n.store.(*embedded.Store); ok {
		n.stopSnapshots = s.ServeSnapshots(cfg.Logger)
	}
	n.Handler = server.New(server.Config{Log: n.Log, CRLs: n.CRLs, Roots: n.roots.Load, Logger: cfg.Logger, Metrics: metrics, Proxies: cfg.TrustedProxies})
	return n, nil
}

// ReloadRoots reads the roots again. After an error the old ones stay in force.
func (n *Node) ReloadRoots() error {
	roots, warnings, err := n.cfg.Dir.Roots()
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		n.cfg.Logger.Warn("a root is left out", "cause", warning)
	}
	n.roots.Store(roots)
	return nil
}

// Close stops the node. Stop serving its Handler first.
func (n *Node) Close() error {
	n.stopSnapshots()
	n.stopPeers()
	n.CRLs.Close()
	n.Log.Close()
	return errors.Join(n.cache.Close(), n.store.Close())
}
