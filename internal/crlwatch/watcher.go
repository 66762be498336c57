// Package crlwatch carries CAs' revocations into a log, or into a cosigner.
//
// A list comes in through the [Intake]: fetched by the [Poller] from a URL that a certificate
// names, read from where the operator says (namedLists), pushed by anyone, or relayed from another
// log. The latest list of each series is kept, in memory (catalog) and in the log's store (archive,
// blobStore). The log is swept for the certificates that it names (sweeper), among those that its
// signer may revoke (reach). The [Screen] checks new submissions against the kept lists. The
// [Reporter] says which certificates they cover, and which lists were not applied (unappliedSet).
package crlwatch

import (
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/store"
)

// A Policy is the operator's choices. The zero Policy fetches nothing and requires nothing.
type Policy struct {
	Interval     time.Duration // between fetches of one URL
	AllowPrivate bool          // fetch from any address
	Require      bool          // admit only certificates that usable lists cover
	Named        []string      // URLs and files of lists to follow, whatever the certificates say
}

// A Config describes a Watcher.
type Config struct {
	Policy
	Role     Role
	Log      Log
	Store    store.Store
	Roots    func() *chain.Roots
	Upgraded func() bool // whether the log may go beyond the first rules of package crl; by default it may
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
}

// A Watcher puts the parts together and runs their upkeep. It is safe for concurrent use.
type Watcher struct {
	*Intake
	*Poller
	*Screen
	*Reporter

	named   *namedLists
	upkeep  *upkeep
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open reads the lists in the store and starts watching. Close the Watcher before its log.
func Open(ctx context.Context, cfg Config) (*Watcher, error) {
	if cfg.Upgraded == nil {
		cfg.Upgraded = func() bool { return true }
	}
	for _, location := range cfg.Named {
		if err := checkLocation(location); err != nil {
			return nil, fmt.Errorf("the CRL to follow: %w", err)
		}
	}

	catalog := &catalog{bySigner: make(map[string][]*keptList)}
	cas := newCASet()
	blobs := &blobStore{store: cfg.Store, now: cfg.Log.Now, logger: cfg.Logger}
	signers := &signerStore{store: cfg.Store, cas: cas, catalog: catalog, now: cfg.Log.Now, saved: make(map[string]*x509.Certificate)}
	unapplied := newUnappliedSet(cfg, catalog, cas)
	archive := newArchive(cfg, catalog, blobs, cas, signers, unapplied)
	if err := archive.load(ctx); err != nil {
		return nil, fmt.Errorf("reading the stored CRLs: %w", err)
	}

	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	metrics := newMetrics(cfg.Metrics)
	families := newFamilyCache(cfg.Log, cas)
	reach := newReach(cfg, catalog, cas, families)
	sweeper := &sweeper{log: cfg.Log, families: families, reach: reach, blobs: blobs, logger: cfg.Logger, revoked: metrics.revoked}
	intake := &Intake{
		role: cfg.Role, log: cfg.Log, roots: cfg.Roots, reach: reach, signers: signers, unapplied: unapplied, catalog: catalog,
		archive: archive, blobs: blobs, sweeper: sweeper, logger: cfg.Logger, parsing: make(chan struct{}, 2),
	}
	poller := newPoller(life, cfg, reach, intake, metrics.fetches)
	named := newNamedLists(life, cfg, cas, intake, metrics.fetches)
	w := &Watcher{
		Intake: intake,
		Poller: poller,
		Screen: &Screen{reach: reach, sweeper: sweeper},
		Reporter: &Reporter{
			policy: cfg.Policy, log: cfg.Log, families: families, catalog: catalog, reach: reach,
			unapplied: unapplied, poller: poller, named: named,
		},
		named: named,
		upkeep: &upkeep{
			cfg: cfg, families: families, catalog: catalog, archive: archive, sweeper: sweeper, poller: poller, reach: reach, named: named,
		},
		stop: stop,
	}
	cfg.Metrics.MustRegister(newHealthCollector(life, w.Reporter))

	w.running.Go(func() { w.upkeep.run(life) })
	w.running.Go(named.run)
	return w, nil
}

// AwaitLists gets those lists of c that the log should have and lacks, and waits a short while for
// them. It reports whether there were any, and whether one has yet to come.
func (w *Watcher) AwaitLists(ctx context.Context, c chain.Chain) (fetched, pending bool) {
	readNamed, namedPending := w.named.await(ctx, c, w.maxWait)
	fetched, pending = w.await(ctx, c)
	return fetched || readNamed, pending || namedPending
}

// Offers returns the lists that no certificate points to, and that a log may therefore lack, in the
// order in which to send them.
func (w *Watcher) Offers(ctx context.Context) ([]Offer, error) {
	// The kept lists are read first, so that none is returned without the one that it displaced.
	var kept []Offer
	for _, k := range w.upkeep.catalog.all() {
		if k.isPushedOrNamed() {
			kept = append(kept, Offer{Hash: k.Hash, Signer: k.Signer})
		}
	}
	displaced, err := w.upkeep.archive.backlog.offers(ctx)
	return append(displaced, kept...), err
}

// Offered lets go of a displaced list, once the log has answered about it.
func (w *Watcher) Offered(ctx context.Context, offer Offer) error {
	if !offer.Displaced {
		return nil
	}
	return w.upkeep.archive.backlog.remove(ctx, offer)
}

// Close stops the Watcher and its fetches.
func (w *Watcher) Close() {
	w.stop()
	w.running.Wait()
	w.stopFetching()
}
