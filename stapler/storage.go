package stapler

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"
)

const (
	storageTimeout = 10 * time.Second
	flushTimeout   = 2 * time.Second

	// A stored staple is rewritten when it is this fraction of its validity behind, not at every
	// refresh: with many certificates that would be most of what the storage does.
	saveFraction = 8
)

// A store keeps staples in a certmagic.Storage, for restarts and for the other servers of a cluster.
// Without a storage it does nothing.
type store struct {
	cfg       *Config
	logs      []*logState
	publisher *publisher
	health    *storageHealth
	pending   *queue
	managed   atomic.Pointer[certmagic.Config] // from Manage; its storage is the default
}

// A storedState is the store's record of one certificate.
type storedState struct {
	mu     sync.Mutex    // lets one goroutine at a time read or write the certificate's records
	loaded chan struct{} // closed once the storage has been asked for them
}

func (s *storedState) isLoaded() bool {
	select {
	case <-s.loaded:
		return true
	default:
		return false
	}
}

func (s *store) storage() certmagic.Storage {
	storage := s.cfg.Storage
	if magic := s.managed.Load(); storage == nil && magic != nil {
		storage = magic.Storage
	}
	if storage == nil {
		return nil
	}
	return s.health.bound(storage)
}

// schedule queues certificates to be synced in the background.
func (s *store) schedule(certs ...*cert) { s.pending.push(certs...) }

func (s *store) run(ctx context.Context) { s.pending.each(ctx, s.sync) }

// sync reads what the storage may know better, and writes what it lacks.
func (s *store) sync(ctx context.Context, c *cert) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	s.load(ctx, c)
	s.publisher.update(c)
	s.save(ctx, c)
}

// load reads a certificate's records when it is new, and again while a log is down: another server
// of the cluster may still reach that log.
func (s *store) load(ctx context.Context, c *cert) {
	c.stored.mu.Lock()
	defer c.stored.mu.Unlock()
	first := !c.stored.isLoaded()
	if first {
		defer close(c.stored.loaded)
	}
	storage := s.storage()
	now := s.cfg.Now()
	if storage == nil || !c.wanted(now) {
		return
	}

	for _, log := range s.logs {
		p := c.slot(log.index).proofs
		recent := p != nil && now.Sub(p.Head.Time()) <= log.identity.ValidFor()/saveFraction
		if recent || !first && log.failure() == nil {
			continue
		}

		key := recordKey(c, log.identity)
		data, err := storage.Load(ctx, key)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			s.health.failed(err)
			continue
		}
		if err := restore(c, log, data, s.cfg.Now()); err != nil && first {
			s.cfg.Logger.Warn("ignoring a stored staple", "key", key, "error", err)
		}
	}
}

func (s *store) save(ctx context.Context, c *cert) {
	storage := s.storage()
	if storage == nil {
		return
	}
	c.stored.mu.Lock()
	defer c.stored.mu.Unlock()

	f := c.snapshot()
	for i, sl := range f.slots {
		if !needsSaving(sl) || ctx.Err() != nil {
			continue
		}
		if err := storeJSON(ctx, storage, recordKey(c, s.logs[i].identity), newRecord(f.issuer, sl)); err != nil {
			s.health.failed(err)
			continue
		}
		s.health.succeeded()
		c.saved(i, sl.proofs)
	}
}

func needsSaving(sl slot) bool {
	if sl.proofs == nil || sl.saved == nil {
		return sl.proofs != nil
	}
	head := sl.proofs.Head
	return sl.proofs.Status != sl.saved.Status || head.Time().Sub(sl.saved.Head.Time()) >= head.Log().ValidFor()/saveFraction
}

func storeJSON[T any](ctx context.Context, storage certmagic.Storage, key string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return storage.Store(ctx, key, data)
}

// sweep deletes the records of certificates that expired before yesterday.
func (s *store) sweep(ctx context.Context) {
	storage := s.storage()
	if storage == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	days, _ := storage.List(ctx, staplesPrefix, false) // tried again at the next sweep
	for _, key := range days {
		if day, err := time.Parse(time.DateOnly, path.Base(key)); err == nil && s.cfg.Now().Sub(day) > 48*time.Hour {
			_ = storage.Delete(ctx, key) // likewise
		}
	}
}

// storageHealth tells the operator once when the storage begins to fail, and once when it recovers.
type storageHealth struct {
	logger  *slog.Logger
	failing atomic.Bool
	hung    hungCalls
}

func (h *storageHealth) bound(storage certmagic.Storage) boundedStorage {
	return boundedStorage{Storage: storage, hung: &h.hung}
}

func (h *storageHealth) failed(err error) {
	if errors.Is(err, context.Canceled) {
		return
	}
	wasFailing := h.failing.Swap(true)
	if !wasFailing {
		h.logger.Warn("the storage is failing; staples are served from memory, and may not survive a restart", "error", err)
	}
}

func (h *storageHealth) succeeded() {
	wasFailing := h.failing.Swap(false)
	if wasFailing {
		h.logger.Info("staples are being stored again")
	}
}
