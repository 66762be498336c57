// Package crlwatch carries CAs' revocations into a log.
//
// A list comes in through the [Intake]: fetched by the [Poller] from a URL that a certificate
// names, pushed by anyone, or relayed from another log. The latest list of each series is kept, in
// memory (catalog) and in the log's store (archive, blobStore), and the log is swept for the
// certificates that it names (sweeper). The [Screen] checks new submissions against the kept
// lists, and the [Reporter] says which certificates they cover.
package crlwatch

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/store"
)

// A Policy is the operator's choices. The zero Policy fetches nothing and requires nothing.
type Policy struct {
	Interval     time.Duration // between fetches of one URL
	AllowPrivate bool          // fetch from any address
	Require      bool          // admit only certificates that usable lists cover
}

// A Config describes a Watcher.
type Config struct {
	Policy
	Log     *ctlog.Log
	Store   store.Store
	Roots   func() *chain.Roots
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// A Watcher puts the parts together and runs their upkeep. It is safe for concurrent use.
type Watcher struct {
	*Intake
	*Poller
	*Screen
	*Reporter

	upkeep  *upkeep
	stop    context.CancelFunc
	stopped chan struct{}
}

// Open reads the lists in the store and starts watching. Close the Watcher before its log.
func Open(ctx context.Context, cfg Config) (*Watcher, error) {
	catalog := &catalog{bySigner: make(map[string][]*keptList)}
	blobs := &blobStore{store: cfg.Store, now: cfg.Log.Now, logger: cfg.Logger}
	archive := newArchive(cfg.Store, catalog, blobs, cfg.Logger)
	if err := archive.load(ctx); err != nil {
		return nil, fmt.Errorf("reading the stored CRLs: %w", err)
	}

	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	metrics := newMetrics(cfg.Metrics)
	families := newFamilyCache(cfg.Log)
	sweeper := &sweeper{log: cfg.Log, families: families, blobs: blobs, logger: cfg.Logger, revoked: metrics.revoked}
	intake := &Intake{
		log: cfg.Log, roots: cfg.Roots, families: families, catalog: catalog, archive: archive, blobs: blobs,
		sweeper: sweeper, logger: cfg.Logger, parsing: make(chan struct{}, 2),
	}
	poller := newPoller(life, cfg, catalog, intake, metrics.fetches)
	w := &Watcher{
		Intake:   intake,
		Poller:   poller,
		Screen:   &Screen{catalog: catalog, sweeper: sweeper},
		Reporter: &Reporter{policy: cfg.Policy, log: cfg.Log, families: families, catalog: catalog, poller: poller},
		upkeep:   &upkeep{cfg: cfg, families: families, catalog: catalog, archive: archive, sweeper: sweeper, poller: poller},
		stop:     stop,
		stopped:  make(chan struct{}),
	}
	cfg.Metrics.MustRegister(newHealthCollector(life, w.Reporter))

	go func() {
		defer close(w.stopped)
		w.upkeep.run(life)
	}()
	return w, nil
}

// Close stops the Watcher and its fetches.
func (w *Watcher) Close() {
	w.stop()
	<-w.stopped
	w.stopFetching()
}
