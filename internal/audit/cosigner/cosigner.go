// Package cosigner is the service behind "ctstaple cosigner": a full monitor with a key, which vouches
// for one certificate under one head.
//
// The signer admits a head once the monitor has replayed the log up to it and the ledger has recorded
// it. The examiner then looks for a reason to refuse each certificate: its status, a veto, a CRL, or
// the operator's policy on names. The revoker takes revocations directly, and the relay passes them on.
package cosigner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// DefaultInterval is the time between polls. A request for a newer head does not wait for one.
const DefaultInterval = 5 * time.Second

// A Config describes a cosigner. Only Dir is required.
type Config struct {
	Dir       Dir
	Ledger    string // see Dir.LedgerDir
	NewLedger bool   // make one if there is none

	// Monitor may not be Light. Its Dir is by default inside Dir, and its Log, if set, must be Dir's.
	Monitor monitor.Config

	Veto    bool // refuse the certificates that the monitor reports for its watched names
	CRLs    crlwatch.Policy
	Proxies serving.Proxies
}

// A Cosigner is safe for concurrent use.
type Cosigner struct {
	Handler http.Handler

	cfg      Config
	identity *proof.Cosigner
	ledger   *ledger
	families *families
	roots    *roots
	monitor  *monitor.Monitor
	signer   *signer
	revoker  *revoker
	relay    *relay
	closers  []func() error
}

// Open resumes a cosigner from its folder and its ledger. Call Run next.
func Open(ctx context.Context, cfg Config) (*Cosigner, error) {
	files, err := cfg.Dir.read()
	if err != nil {
		return nil, err
	}
	if given := cfg.Monitor.Log; given != nil && given.ID() != files.log.ID() {
		return nil, fmt.Errorf("the cosigner in %s is for the log at %s, and not for the one at %s", cfg.Dir, files.log.URL(), given.URL())
	}
	m := &cfg.Monitor
	m.Log = cmp.Or(m.Log, files.log)
	m.Dir = cmp.Or(m.Dir, cfg.Dir.stateDir())
	m.Interval = cmp.Or(m.Interval, min(DefaultInterval, m.Log.ValidFor()/4))
	m.Logger = cmp.Or(m.Logger, slog.New(slog.DiscardHandler))
	if m.Now == nil {
		m.Now = time.Now
	}

	c := &Cosigner{cfg: cfg, identity: files.identity}
	err = c.openStores(ctx)
	if err == nil {
		err = c.assemble(ctx, files)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// openStores opens the ledger, and then what can be fetched again.
func (c *Cosigner) openStores(ctx context.Context) error {
	m := c.cfg.Monitor
	if err := os.MkdirAll(m.Dir, 0o700); err != nil {
		return err
	}
	if err := c.openLedger(ctx); err != nil {
		return err
	}

	chainsDir := filepath.Join(m.Dir, "chains")
	_, noChains := os.Stat(chainsDir)
	if _, err := os.Stat(filepath.Join(m.Dir, m.Log.ID().String())); err == nil && noChains != nil {
		return fmt.Errorf("%s holds a monitor's state without the chains that a cosigner needs; use an empty folder", m.Dir)
	}
	chains, err := embedded.Open(vfs.Default, chainsDir, m.Logger)
	if err != nil {
		return err
	}
	c.closers = append(c.closers, chains.Close)
	c.families, err = loadFamilies(ctx, chains, m.Now)
	if err != nil {
		return fmt.Errorf("reading %s: %w", chainsDir, err)
	}
	c.roots, err = loadRoots(ctx, c.cfg.Dir, c.ledger.store)
	return err
}

func (c *Cosigner) openLedger(ctx context.Context) error {
	dir, err := c.cfg.Dir.LedgerDir(c.cfg.Ledger)
	if err != nil {
		return err
	}
	if c.cfg.NewLedger {
		if err := createLedger(ctx, dir, c.identity); err != nil {
			return fmt.Errorf("--new-ledger is for one start only: %w", err)
		}
		if err := os.Remove(countFileIn(c.cfg.Monitor.Dir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		c.cfg.Monitor.Logger.Warn("the ledger is new: send again any revocation that the log does not have", "folder", dir)
	}

	c.ledger, err = openLedger(ctx, dir, c.cfg.Monitor.Dir, c.identity, c.cfg.Monitor.Logger)
	if err != nil {
		return err
	}
	c.closers = append(c.closers, c.ledger.store.Close)
	return nil
}

func (c *Cosigner) assemble(ctx context.Context, files contents) (err error) {
	m := c.cfg.Monitor
	m.Meet = c.families.meet
	m.OnMisbehaviour = func(finding string) error { return c.ledger.condemn(context.WithoutCancel(ctx), finding) }
	c.monitor, err = monitor.Open(ctx, m)
	if err != nil {
		return err
	}
	c.closers = append(c.closers, c.monitor.Close)

	metrics := prometheus.NewRegistry()
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	vetoes := vetoes{store: c.ledger.store}
	crls, err := crlwatch.Open(ctx, crlwatch.Config{
		Policy: c.cfg.CRLs, Log: crlLog{families: c.families, vetoes: vetoes, now: m.Now}, Store: c.ledger.store, Roots: c.roots.get,
		Role: crlwatch.RoleCosigner, Logger: m.Logger, Metrics: prometheus.WrapRegistererWithPrefix(metricPrefix, metrics),
	})
	if err != nil {
		return err
	}
	c.closers = append(c.closers, func() error {
		crls.Close()
		return nil
	})

	examiner := &examiner{monitor: c.monitor, vetoes: vetoes, families: c.families, roots: c.roots, crls: crls, logger: m.Logger}
	if c.cfg.Veto {
		examiner.policy = policy{watched: m.Watch, ownKeys: m.OwnKeys, ownIssuers: m.OwnIssuers}
	}
	verdicts := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: metricPrefix + "verdicts_total", Help: "Certificates signed for, and the others by why not.",
	}, []string{"verdict"})
	c.signer = &signer{log: m.Log, secret: files.secret, monitor: c.monitor, ledger: c.ledger, examiner: examiner, now: m.Now, verdicts: verdicts}
	c.relay = &relay{
		store: c.ledger.store, log: &api.Client{URL: m.Log.URL(), HTTP: m.HTTP}, crls: crls, families: c.families,
		monitor: c.monitor, logger: m.Logger, wanted: make(chan struct{}, 1),
	}
	c.revoker = &revoker{monitor: c.monitor, ledger: c.ledger, vetoes: vetoes, roots: c.roots, crls: crls, relay: c.relay, now: m.Now, logger: m.Logger}
	c.Handler = newHandler(c, metrics)
	return nil
}

// Identity returns what is in cosigner.json.
func (c *Cosigner) Identity() *proof.Cosigner { return c.identity }

// ReloadRoots reads the operator's roots again. After an error the old ones stay in force.
func (c *Cosigner) ReloadRoots() error { return c.roots.reload() }

// trouble says why the cosigner is not ready, in words that anyone may read, or returns "".
func (c *Cosigner) trouble() string {
	if c.ledger.condemnation() != "" {
		return monitor.ErrMisbehaved.Error()
	}
	if _, err := c.ledger.store.Get(context.Background(), keyOwner); err != nil {
		return "the ledger has failed"
	}
	return c.monitor.Trouble()
}

// Close releases the folder and the ledger. Run and the Handler must have stopped.
func (c *Cosigner) Close() (err error) {
	for i := len(c.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, c.closers[i]())
	}
	return err
}
