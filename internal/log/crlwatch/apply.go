package crlwatch

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// take judges a list that signer may have signed, keeps it, and returns how many certificates it revoked.
func (w *Watcher) take(ctx context.Context, s *spool, list *crl.List, signer *x509.Certificate, url string) (int, error) {
	verified, err := list.Verify(signer)
	if err != nil {
		return 0, refusal.Errorf(refusal.BadCRL, "%v", err)
	}
	// A stale list still revokes. One from the future would shut out the lists before it.
	if err := list.CheckTime(w.cfg.Log.Now()); errors.Is(err, crl.ErrNotYetValid) {
		return 0, refusal.Errorf(refusal.BadCRL, "%v", err)
	}
	next := newHeld(verified, signer, url)
	if err := w.refresh(ctx); err != nil {
		return 0, err
	}
	if old := w.rival(next); old != nil && old.list.Hash == list.Hash && old.swept.Load() && !signer.NotAfter.After(old.signer.NotAfter) {
		return 0, nil
	}
	if err := w.checkOrder(next); err != nil {
		return 0, err
	}
	if err := w.putBlob(ctx, list.Hash, s.reader()); err != nil {
		return 0, err
	}
	return w.apply(ctx, next)
}

// apply holds next, whose blob is stored, and revokes what it lists.
func (w *Watcher) apply(ctx context.Context, next *held) (revoked int, err error) {
	// Whoever finds the list held but not swept waits for this sweep, rather than repeating it.
	old, kept, err := w.hold(ctx, next)
	if kept != nil {
		defer kept.sweeping.Unlock()
	}
	// A list that there is no room for revokes all the same.
	full := err
	if err != nil && refusal.CodeOf(err) != refusal.TooLarge {
		return 0, err
	}
	serials := next.list.Revoked()
	if old != nil {
		if revoked, err = w.settle(ctx, old); err != nil {
			w.cfg.Logger.Warn("a superseded CRL was not fully applied", "issuer", old.list.Issuer(), "cause", err)
		} else if full == nil {
			serials = without(serials, old.list.Revoked())
		}
	}
	n, err := w.sweep(ctx, next, serials)
	if err != nil {
		return revoked + n, err
	}
	if kept != nil && kept.list.Hash == next.list.Hash {
		kept.swept.Store(true)
	}
	return revoked + n, full
}

// hold merges next into its place, durably. It returns what was there and what is, locked for its sweep.
func (w *Watcher) hold(ctx context.Context, next *held) (old, kept *held, err error) {
	w.storing.Lock()
	defer w.storing.Unlock()
	old = w.rival(next)
	kept = merge(old, next, w.limits.departed)
	if err := w.checkRoom(old, kept); err != nil {
		return old, nil, err
	}
	if err := w.save(ctx, kept); err != nil {
		return old, nil, err
	}
	kept.sweeping.Lock()
	w.replace(old, kept)
	return old, kept, nil
}

// settle sweeps the log for all of h, unless that has been done.
func (w *Watcher) settle(ctx context.Context, h *held) (int, error) {
	h.sweeping.Lock()
	defer h.sweeping.Unlock()
	if h.swept.Load() {
		return 0, nil
	}
	n, err := w.sweep(ctx, h, h.list.Revoked())
	h.swept.Store(err == nil)
	return n, err
}

// sweep revokes the current certificates that have one of the serial numbers, which h lists, or
// that were admitted through an issuer that has.
func (w *Watcher) sweep(ctx context.Context, h *held, serials []crl.SerialKey) (revoked int, err error) {
	if len(serials) == 0 {
		return 0, nil
	}
	listed := func(serial crl.SerialKey) bool {
		_, found := slices.BinarySearchFunc(serials, serial, func(a, b crl.SerialKey) int { return bytes.Compare(a[:], b[:]) })
		return found
	}
	w.cfg.Log.Refresh(ctx)
	families, err := w.liveFamilies(ctx)
	if err != nil {
		return 0, err
	}
	for _, f := range families {
		for i := range len(f.chain) - 1 {
			if i > 0 && !listed(crl.KeyOf(f.chain[i])) || !h.speaksFor(f.chain[i], f.chain[i+1]) {
				continue
			}
			var ids []proof.CertID
			for id, serial := range w.cfg.Log.Members(f.key) {
				if i > 0 || listed(serial) {
					ids = append(ids, id)
				}
			}
			if err := w.revoke(ctx, h, ids, h.authority(f.chain, i)); err != nil {
				return revoked, err
			}
			revoked += len(ids)
		}
	}
	return revoked, nil
}

func (w *Watcher) revoke(ctx context.Context, h *held, ids []proof.CertID, authority entry.CRLAuthority) error {
	if len(ids) == 0 {
		return nil
	}
	err := w.pin(ctx, h.list.Hash)
	if err == nil {
		err = w.cfg.Log.RevokeListed(ctx, ids, authority)
	}
	if err != nil {
		return fmt.Errorf("revoking by a CRL of %q: %w", h.list.Issuer(), err)
	}
	w.metrics.revoked.Add(float64(len(ids)))
	w.cfg.Logger.Info("revoked by CRL", "certificates", len(ids), "issuer", h.list.Issuer(), "crl", fmt.Sprintf("%x", h.list.Hash))
	return nil
}

// speaksFor reports whether h is of the key and the name that issued cert.
func (h *held) speaksFor(cert, issuer *x509.Certificate) bool {
	return bytes.Equal(issuer.RawSubjectPublicKeyInfo, h.signer.RawSubjectPublicKeyInfo) &&
		(bytes.Equal(cert.RawIssuer, h.list.RawIssuer) || crl.NameKey(cert.RawIssuer) == h.list.IssuerKey())
}

// authority is for the first certificate of c, when h lists c[i].
func (h *held) authority(c chain.Chain, i int) entry.CRLAuthority {
	issuers := c[1 : i+2].Raw()
	// A cross-certificate that withholds cRLSign must not shelter what the key has revoked.
	if _, err := h.list.Verify(c[i+1]); err != nil {
		issuers[i] = h.signer.Raw
	}
	return entry.CRLAuthority{Digest: h.list.Hash, Issuers: issuers}
}

// record logs the first certificate of c, which h lists, as revoked.
func (w *Watcher) record(ctx context.Context, c chain.Chain, h *held) error {
	if err := w.pin(ctx, h.list.Hash); err != nil {
		return err
	}
	return w.cfg.Log.RevokeListedChain(ctx, c, h.authority(c, 0))
}
