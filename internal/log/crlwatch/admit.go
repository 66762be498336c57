package crlwatch

import (
	"context"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// Admit refuses a chain of which a certificate is revoked, after a short wait for lists that the
// log has yet to see. Call [Watcher.Confirm] once the certificate is logged.
func (w *Watcher) Admit(ctx context.Context, c chain.Chain) error {
	if f := w.find(c); f != nil {
		return w.refuse(ctx, c, f)
	}
	started, pending := w.await(ctx, c)
	if started {
		if f := w.find(c); f != nil {
			return w.refuse(ctx, c, f)
		}
	}
	if !w.cfg.Require {
		return nil
	}
	_, why := w.cover(c)
	if why == nil {
		return nil
	}
	// What is logged stays so, and its stapler must be able to go on.
	if id, err := proof.NewCertID(c[0], c.Issuer()); err == nil && w.cfg.Log.Status(id) != proof.Unknown {
		return nil
	}
	if pending {
		return refusal.Errorf(refusal.Unavailable, "the log is still fetching the certificate's CRL; try again")
	}
	return refusal.Errorf(refusal.NoCRL, "this log admits only certificates that a usable CRL covers: %v", why)
}

// Confirm deals with a list that came while the first certificate of c was being logged.
func (w *Watcher) Confirm(ctx context.Context, c chain.Chain) error {
	f := w.find(c)
	if f == nil {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	if f.index > 0 && !f.departed {
		if _, err := w.sweep(ctx, f.held, []crl.SerialKey{crl.KeyOf(c[f.index])}); err != nil {
			return err
		}
	}
	return w.refuse(ctx, c, f)
}

// A finding is a revoked certificate of a chain.
type finding struct {
	index    int
	held     *held
	departed bool
}

// find prefers what can be recorded: a list that names the first certificate itself.
func (w *Watcher) find(c chain.Chain) (departed *finding) {
	for i := range len(c) - 1 {
		lists := w.signedBy(c[i+1])
		if len(lists) == 0 {
			continue
		}
		serial := crl.KeyOf(c[i])
		for _, h := range lists {
			if h.list.Revokes(serial) && h.speaksFor(c[i], c[i+1]) {
				return &finding{i, h, false}
			}
			if departed == nil && h.hasDeparted(serial) && h.speaksFor(c[i], c[i+1]) {
				departed = &finding{i, h, true}
			}
		}
	}
	return departed
}

// refuse records a revocation only if the certificate's own issuer made it. An issuer may have
// other certificates than the one in c, and any CA can make one for it and revoke that.
func (w *Watcher) refuse(ctx context.Context, c chain.Chain, f *finding) error {
	if f.index == 0 && !f.departed {
		if err := w.record(ctx, c, f.held); err != nil {
			return err
		}
	}
	by := "the CRL"
	if f.departed {
		by = "an earlier CRL"
	}
	if f.index == 0 {
		return refusal.Errorf(refusal.Revoked, "the certificate has been revoked by %s of %q", by, f.held.list.Issuer())
	}
	return refusal.Errorf(refusal.Revoked, "issuer %q has been revoked by %s of %q", c[f.index].Subject, by, f.held.list.Issuer())
}

// await fetches those lists of c that the log has not asked for lately. It reports whether there
// were any, and whether one has yet to come.
func (w *Watcher) await(ctx context.Context, c chain.Chain) (started, pending bool) {
	if w.cfg.Interval == 0 {
		return false, false
	}
	var limit time.Time
	for range 2 { // a list may point to its deltas
		var flights []*flight
		for i := range len(c) - 1 {
			for _, url := range w.withDeltas(urlsOf(c[i]), c[i+1]) {
				if f := w.demand(url, c[i+1]); f != nil {
					flights = append(flights, f)
				}
			}
		}
		if len(flights) == 0 {
			break
		}
		if !started {
			started, limit = true, time.Now().Add(w.limits.wait)
		}
		for _, f := range flights {
			if !f.wait(ctx, min(time.Until(limit), w.limits.wait-time.Since(f.start))) {
				pending = true
			}
		}
	}
	return started, pending
}
