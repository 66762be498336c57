// Package stapler keeps fresh proofs of currency for a server's or a client's certificates, and
// attaches them to its TLS handshakes.
//
// A [Stapler] learns of a certificate from [Stapler.Add], from certmagic (see [Stapler.Manage])
// or from the first handshake that uses it. It submits the certificate to each log, fetches and
// verifies its proofs, and refreshes them in the background. A handshake reads only memory.
//
// Nothing that a log or the storage does can fail a handshake or displace a good staple: with no
// valid staple the certificate is served as it came, and the operator is told.
package stapler

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	defaultInterval = 5 * time.Minute
	defaultWait     = 2 * time.Second
)

var errClosed = errors.New("the stapler is closed")

// A Config holds a Stapler's options. Only Logs is required.
type Config struct {
	// Logs each contribute one staple to a handshake. There may be up to [x509ext.MaxStaples].
	Logs []*proof.Log

	// Carrier is how staples travel. The default is [x509ext.X509].
	Carrier x509ext.Carrier

	// Compact leaves out the proof of presence.
	Compact bool

	// SCT also serves each log's RFC 6962 signed certificate timestamp.
	SCT bool

	// RefreshInterval is the time between fetches. It may be at most half of each log's validity.
	// The default is five minutes, or a quarter of the log's validity if that is less.
	RefreshInterval time.Duration

	// Wait is the longest that a handshake is held for a certificate with no staple at all. The
	// default is two seconds; a negative value means that none is ever held.
	Wait time.Duration

	// Include, if set, picks the certificates to log and staple. Logging publishes their names.
	Include func(leaf *x509.Certificate) bool

	// Serving, if set, reports whether the server still has a certificate, however long ago a
	// client last asked for it. It is never called in a handshake. Without it, a certificate is
	// forgotten after a week with no handshake, or after an hour if it has expired or been renewed.
	Serving func(leaf *x509.Certificate) bool

	// Storage, if set, keeps staples across restarts and shares them in a cluster. What is read
	// from it is verified. [Stapler.Manage] makes certmagic's storage the default.
	Storage certmagic.Storage

	// ManagerFor returns the certmagic.Config that manages a name, or nil, so that a revoked
	// certificate can be replaced. It may wait, until ctx is done. [Stapler.Manage] covers programs
	// that have just one.
	ManagerFor func(ctx context.Context, name string) *certmagic.Config

	// OnEvent, if set, is told of each change. It is called from several goroutines, and must not
	// block or call Close.
	OnEvent func(Event)

	// HTTPClient reaches the logs. The default, http.DefaultClient, honours HTTPS_PROXY.
	HTTPClient *http.Client

	// Logger is told of each fault once. The default is slog.Default().
	Logger *slog.Logger

	// Now is the clock by which staples and certificates age. The default is time.Now. A test that
	// moves it calls [Stapler.Refresh], because timers keep to real time.
	Now func() time.Time
}

func (cfg *Config) check() error {
	switch {
	case len(cfg.Logs) == 0:
		return errors.New("no log is configured: load one with proof.LoadLog")
	case len(cfg.Logs) > x509ext.MaxStaples:
		return fmt.Errorf("%d logs are configured, and a handshake carries at most %d staples", len(cfg.Logs), x509ext.MaxStaples)
	case cfg.Carrier != x509ext.X509 && cfg.Carrier != x509ext.TLS:
		return fmt.Errorf("unknown %v", cfg.Carrier)
	case cfg.RefreshInterval < 0:
		return fmt.Errorf("the refresh interval, %v, is negative", cfg.RefreshInterval)
	}
	for i, log := range cfg.Logs {
		switch {
		case log == nil:
			return fmt.Errorf("log %d is nil", i)
		case slices.ContainsFunc(cfg.Logs[:i], func(l *proof.Log) bool { return l.ID() == log.ID() }):
			return fmt.Errorf("log %s is listed twice", log.URL())
		case cfg.RefreshInterval > log.ValidFor()/2:
			return fmt.Errorf("the refresh interval, %v, is more than half of the %v for which the staples of %s are valid",
				cfg.RefreshInterval, log.ValidFor(), log.URL())
		}
	}
	return nil
}

// A Stapler is safe for concurrent use.
type Stapler struct {
	cfg     Config
	sources []*source
	magic   atomic.Pointer[certmagic.Config] // from Manage

	seed     maphash.Seed
	certs    sync.Map // *cert, by the hash of its chain
	revoked  sync.Map // the fingerprints of those that are revoked
	count    atomic.Int64
	overflow sync.Once

	toStore, toReplace *queue
	storageFailing     atomic.Bool

	ctx     context.Context
	stop    context.CancelFunc
	spawnMu sync.Mutex
	running sync.WaitGroup
}

// New returns a running Stapler. It contacts nobody until it has a certificate.
func New(cfg Config) (*Stapler, error) {
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("stapler: %w", err)
	}
	cfg.Logs = slices.Clone(cfg.Logs)
	cfg.Wait = cmp.Or(cfg.Wait, defaultWait)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	s := &Stapler{cfg: cfg, seed: maphash.MakeSeed(), toStore: newQueue(), toReplace: newQueue()}
	s.ctx, s.stop = context.WithCancel(context.Background())
	for i, log := range cfg.Logs {
		s.sources = append(s.sources, newSource(s, i, log))
	}
	for _, src := range s.sources {
		s.spawn(src.runRoutine)
		s.spawn(src.runUrgent)
	}
	s.spawn(s.runUpkeep)
	s.spawn(func() { s.toStore.each(s.ctx, s.syncStorage) })
	s.spawn(func() { s.toReplace.each(s.ctx, s.replace) })
	return s, nil
}

// spawn runs f in a goroutine that Close waits for, unless s is closed.
func (s *Stapler) spawn(f func()) bool {
	s.spawnMu.Lock()
	defer s.spawnMu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.running.Go(f)
	return true
}

// Close stops all background work, and stores the staples that were waiting to be. The wrapped
// functions go on serving the last staples until those expire. The error is always nil.
func (s *Stapler) Close() error {
	s.spawnMu.Lock()
	s.stop()
	s.spawnMu.Unlock()
	s.running.Wait()

	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	for c := range s.all() {
		s.save(ctx, c)
	}
	return nil
}

// Add starts fetching staples for a certificate ahead of its first handshake. It does not wait for
// them, as [Stapler.Refresh] does, and it needs no private key.
func (s *Stapler) Add(certificate *tls.Certificate) error {
	if certificate == nil || len(certificate.Certificate) == 0 {
		return errors.New("stapler: the certificate is empty")
	}
	c := s.track(certificate.Certificate)
	if c == nil {
		return fmt.Errorf("stapler: %w", errFull)
	}
	c.touch()
	return c.unusable
}

// Refresh does at once, and waits for, all that the Stapler does on a timer: it fetches every
// staple, even from a log that it is backing off from, stores them and has revoked certificates
// replaced. It returns the logs' failures and refusals. A revocation is not an error.
func (s *Stapler) Refresh(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	done := make(chan error, 1)
	if !s.spawn(func() { done <- s.refresh(ctx) }) {
		return errClosed
	}
	return <-done
}

func (s *Stapler) refresh(ctx context.Context) error {
	s.forgetUnserved()
	certs := slices.Collect(s.all())
	errs := make([]error, len(s.sources))
	var wg sync.WaitGroup
	for i, src := range s.sources {
		wg.Go(func() { errs[i] = src.fetchAll(ctx, certs) })
	}
	wg.Wait()
	for _, c := range certs {
		s.syncStorage(ctx, c)
		s.update(c)
		s.replace(ctx, c)
	}
	s.sweepStorage(ctx)
	return errors.Join(errs...)
}
