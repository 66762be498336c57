package stapler

import (
	"context"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// Records are filed under the day on which their certificate expires, so that old ones can be
	// deleted unread, whichever server wrote them.
	staplesPrefix = "ctstaple/staples"

	maxRecord      = 256 << 10
	storageTimeout = 10 * time.Second
	flushTimeout   = 2 * time.Second

	// A stored staple is rewritten when it is this fraction of its validity behind, not at every
	// refresh: with many certificates that would be most of what the storage does.
	saveFraction = 8
)

// A record is one log's proofs for one certificate, as they are stored.
type record struct {
	Issuer   []byte `json:"issuer"`
	Head     []byte `json:"head"`
	Presence []byte `json:"presence"`
	Currency []byte `json:"currency,omitempty"`
	SCT      []byte `json:"sct,omitempty"`
}

func recordKey(c *cert, log *proof.Log) string {
	return path.Join(staplesPrefix, c.leaf().NotAfter.UTC().Format(time.DateOnly),
		hex.EncodeToString(c.fingerprint[:])+"-"+log.ID().Hint().String()+".json")
}

func (s *Stapler) storage() certmagic.Storage {
	if magic := s.magic.Load(); s.cfg.Storage == nil && magic != nil {
		return magic.Storage
	}
	return s.cfg.Storage
}

func (c *cert) isLoaded() bool {
	select {
	case <-c.loaded:
		return true
	default:
		return false
	}
}

// syncStorage reads what the storage may know better, and writes what it lacks.
func (s *Stapler) syncStorage(ctx context.Context, c *cert) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	s.load(ctx, c)
	s.update(c)
	s.save(ctx, c)
}

// load reads a certificate's records when it is new, and again while a log is down: another server
// of the cluster may still reach it.
func (s *Stapler) load(ctx context.Context, c *cert) {
	c.storing.Lock()
	defer c.storing.Unlock()
	first := !c.isLoaded()
	if first {
		defer close(c.loaded)
	}
	storage, now := s.storage(), s.cfg.Now()
	if storage == nil || !c.wanted(now) {
		return
	}
	for i, src := range s.sources {
		held := c.slot(i).proofs
		behind := held == nil || now.Sub(held.Head.Time()) > src.log.ValidFor()/saveFraction
		if !behind || !first && src.failure() == nil {
			continue
		}
		key := recordKey(c, src.log)
		data, err := storage.Load(ctx, key)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			s.storageFailed(err)
		} else if err := src.restore(c, data); err != nil && first {
			s.cfg.Logger.Warn("ignoring a stored staple", "key", key, "error", err)
		}
	}
}

// restore adopts a stored record, trusting nothing in it.
func (src *source) restore(c *cert, data []byte) error {
	if len(data) > maxRecord {
		return fmt.Errorf("it has %d bytes; the limit is %d", len(data), maxRecord)
	}
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		return err
	}
	if _, ok := c.identified(); !ok {
		issuer, err := x509.ParseCertificate(r.Issuer)
		if err != nil {
			return fmt.Errorf("issuer: %w", err)
		}
		c.findIssuer([]*x509.Certificate{issuer})
	}
	id, ok := c.identified()
	if !ok {
		return errors.New("its issuer did not sign the certificate")
	}
	p, err := r.verify(src.log, id, src.s.cfg.Now())
	if err != nil {
		return err
	}
	src.client.Remember(p.Head)
	src.anchored.Store(true)
	c.adopt(src.index, p)

	c.mu.Lock()
	defer c.mu.Unlock()
	sl := &c.slots[src.index]
	if sl.saved = p; sl.sct == nil && validSCT(src.log, c.leaf(), c.issuer, r.SCT) {
		sl.sct = r.SCT
	}
	return nil
}

// verify accepts a head that has expired: it is still one that the log must extend, and a
// revocation under it still stands.
func (r *record) verify(log *proof.Log, cert logclient.Cert, now time.Time) (*logclient.Proofs, error) {
	signed, err := proof.ParseSignedHead(r.Head)
	if err != nil {
		return nil, err
	}
	head, err := log.VerifyHead(signed)
	if err != nil {
		return nil, err
	}
	if err := head.CheckFresh(now, 0, proof.ClockTolerance); errors.Is(err, proof.ErrFromFuture) {
		return nil, err
	}
	found, err := head.VerifyPresence(cert.Leaf, cert.ID, r.Presence)
	if err != nil {
		return nil, err
	}
	p := &logclient.Proofs{Head: head, Status: found.Status, Index: found.Index, Presence: r.Presence}
	if p.Status != proof.Current {
		return p, nil
	}
	if len(r.Currency) != len(p.Currency) {
		return nil, fmt.Errorf("%w: a proof of currency of %d bytes", proof.ErrMalformed, len(r.Currency))
	}
	p.Currency = proof.Currency(r.Currency)
	return p, head.VerifyCurrency(cert.ID, p.Currency)
}

func (s *Stapler) save(ctx context.Context, c *cert) {
	storage := s.storage()
	if storage == nil {
		return
	}
	c.storing.Lock()
	defer c.storing.Unlock()
	c.mu.Lock()
	issuer, slots := c.issuer, slices.Clone(c.slots)
	c.mu.Unlock()
	for i, sl := range slots {
		if !sl.unsaved() || ctx.Err() != nil {
			continue
		}
		p := sl.proofs
		r := record{Issuer: issuer.Raw, Head: p.Head.Signed().Bytes(), Presence: p.Presence, SCT: sl.sct}
		if p.Status == proof.Current {
			r.Currency = p.Currency[:]
		}
		if err := storeJSON(ctx, storage, recordKey(c, s.sources[i].log), r); err != nil {
			s.storageFailed(err)
			continue
		}
		if s.storageFailing.Swap(false) {
			s.cfg.Logger.Info("staples are being stored again")
		}
		c.mu.Lock()
		c.slots[i].saved = p
		c.mu.Unlock()
	}
}

func storeJSON[T any](ctx context.Context, storage certmagic.Storage, key string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return storage.Store(ctx, key, data)
}

func (sl *slot) unsaved() bool {
	if sl.proofs == nil || sl.saved == nil {
		return sl.proofs != nil
	}
	head := sl.proofs.Head
	return sl.proofs.Status != sl.saved.Status || head.Time().Sub(sl.saved.Head.Time()) >= head.Log().ValidFor()/saveFraction
}

func (s *Stapler) storageFailed(err error) {
	if !errors.Is(err, context.Canceled) && !s.storageFailing.Swap(true) {
		s.cfg.Logger.Warn("the storage is failing; staples are served from memory, and may not survive a restart", "error", err)
	}
}

// sweepStorage deletes the records of certificates that expired before yesterday.
func (s *Stapler) sweepStorage(ctx context.Context) {
	storage := s.storage()
	if storage == nil || s.count.Load() == 0 {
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
