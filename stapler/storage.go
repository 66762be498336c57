package stapler

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/logclient"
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

// load reads a certificate's records when it is new, and again while a log or a committee is down:
// another server of the cluster may still reach it.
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
		if !worthLoading(c, log, first, now) {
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
	for _, log := range s.logs {
		if !needsSaving(&f, log) || ctx.Err() != nil {
			continue
		}
		if err := storeJSON(ctx, storage, recordKey(c, log.identity), newRecord(&f, log)); err != nil {
			s.health.failed(err)
			continue
		}
		s.health.succeeded()
		c.withFacts(func(live *facts) {
			live.slots[log.index].saved = f.slots[log.index].offered
			for _, committee := range log.committees {
				live.ballots[committee.index].saved = f.ballots[committee.index].cosigned.Proofs
			}
		})
	}
}

// worthLoading reports whether the storage may have a later staple of log than c has or can get.
func worthLoading(c *cert, log *logState, first bool, now time.Time) bool {
	old := func(p *logclient.Proofs) bool {
		return p == nil || now.Sub(p.Head.Time()) > log.identity.ValidFor()/saveFraction
	}
	unfetched := first || log.failure() != nil
	if unfetched && old(c.slot(log.index).proofs) {
		return true
	}
	return slices.ContainsFunc(log.committees, func(committee *committeeState) bool {
		return (unfetched || committee.failure() != nil) && old(c.ballot(committee.index).cosigned.Proofs)
	})
}

func needsSaving(f *facts, log *logState) bool {
	sl := f.slots[log.index]
	if sl.offered == nil {
		return false
	}
	return isAhead(sl.offered, sl.saved) || slices.ContainsFunc(log.committees, func(committee *committeeState) bool {
		b := f.ballots[committee.index]
		return isAhead(b.cosigned.Proofs, b.saved)
	})
}

// isAhead reports whether p is worth writing over saved. Either may be nil.
func isAhead(p, saved *logclient.Proofs) bool {
	if p == nil || saved == nil {
		return p != nil
	}
	return p.Status != saved.Status || p.Head.Time().Sub(saved.Head.Time()) >= p.Head.Log().ValidFor()/saveFraction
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
