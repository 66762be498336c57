package crlwatch

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A sweeper goes through the log's current certificates and revokes those that a list names.
type sweeper struct {
	log      *ctlog.Log
	families *familyCache
	reach    *reach
	blobs    *blobStore
	logger   *slog.Logger
	revoked  prometheus.Counter
}

// sweepOnce sweeps for all that k lists, unless that has been done.
func (s *sweeper) sweepOnce(ctx context.Context, k *keptList) (revoked int, err error) {
	k.sweeping.Lock()
	defer k.sweeping.Unlock()
	epoch := s.reach.epoch()
	if k.sweptAt.Load() == epoch {
		return 0, nil
	}
	revoked, err = s.sweep(ctx, k, k.Revoked())
	if err != nil {
		return revoked, err
	}
	return revoked, s.finish(ctx, k, epoch)
}

// finish notes that the log has been swept for all that k lists, in a sweep that began in epoch.
func (s *sweeper) finish(ctx context.Context, k *keptList, epoch uint64) error {
	if err := s.noteNamesake(ctx, k); err != nil {
		return err
	}
	k.sweptAt.Store(epoch)
	return nil
}

// sweep revokes the current certificates that have one of the serial numbers, or that were
// admitted through an issuer that has. The serial numbers are from k, and in order.
func (s *sweeper) sweep(ctx context.Context, k *keptList, serials []crl.SerialKey) (revoked int, err error) {
	if len(serials) == 0 && s.reach.upgraded.Load() {
		return 0, nil
	}
	s.log.Refresh(ctx)
	families, err := s.families.live(ctx)
	if err != nil {
		return 0, err
	}
	if why := s.reach.withheldFrom(k, families); why != "" {
		warnUnapplied(s.logger, describeWithheld(k, why))
	}

	for found, ids := range s.listed(k, serials, families) {
		if found.withheld != "" {
			continue
		}
		if err := s.revoke(ctx, k, ids, found.authority()); err != nil {
			return revoked, fmt.Errorf("revoking by a CRL of %q: %w", k.Issuer(), err)
		}
		revoked += len(ids)
	}
	return revoked, nil
}

// listed yields the current certificates that the serial numbers name, family by family.
func (s *sweeper) listed(k *keptList, serials []crl.SerialKey, families []liveFamily) iter.Seq2[standing, []proof.CertID] {
	named := func(serial crl.SerialKey) bool {
		_, found := slices.BinarySearchFunc(serials, serial, compareSerials)
		return found
	}
	return func(yield func(standing, []proof.CertID) bool) {
		for _, f := range families {
			for position := range len(f.chain) - 1 {
				isIssuer := position > 0
				if len(serials) == 0 || isIssuer && !named(crl.KeyOf(f.chain[position])) {
					continue
				}
				found, speaks := s.reach.of(k, f.chain, position)
				if !speaks {
					continue
				}
				var ids []proof.CertID
				for id, serial := range s.log.Members(f.key) {
					if isIssuer || named(serial) {
						ids = append(ids, id)
					}
				}
				if len(ids) > 0 && !yield(found, ids) {
					return
				}
			}
		}
	}
}

// checkWithheld refuses a kept list that revokes nothing until the log is upgraded, or that names
// a certificate that stays current until then.
func (s *sweeper) checkWithheld(ctx context.Context, k *keptList) error {
	if s.reach.upgraded.Load() {
		return nil
	}
	families, err := s.families.live(ctx)
	if err != nil {
		return err
	}
	why := k.NeedsUpgrade(k.Signer.RawSubject)
	for found := range s.listed(k, k.Revoked(), families) {
		why = cmp.Or(why, found.withheld)
	}
	if why == "" {
		return nil
	}
	return refusal.Errorf(refusal.BadCRL, "the CRL is kept but not applied: %s", upgradeAdvice(why))
}

func (s *sweeper) revoke(ctx context.Context, k *keptList, ids []proof.CertID, authority entry.CRLAuthority) error {
	if err := s.blobs.pin(ctx, k.Hash); err != nil {
		return err
	}
	if err := s.log.RevokeListed(ctx, ids, authority); err != nil {
		return err
	}
	s.revoked.Add(float64(len(ids)))
	s.logger.Info("revoked by CRL", "certificates", len(ids), "issuer", k.Issuer(), "crl", fmt.Sprintf("%x", k.Hash))
	return nil
}

// revokeChain logs the first certificate of a chain as revoked. The log need not have seen it.
func (s *sweeper) revokeChain(ctx context.Context, found standing) error {
	if err := s.blobs.pin(ctx, found.list.Hash); err != nil {
		return err
	}
	return s.log.RevokeListedChain(ctx, found.chain, found.authority())
}
