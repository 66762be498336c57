package crlwatch

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/pki/family"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A sweeper goes through the log's current certificates and revokes those that a list names.
type sweeper struct {
	log      Log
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

	err = s.eachListed(k, serials, families, func(found standing, ids []proof.CertID) error {
		if found.withheld != "" {
			return nil
		}
		if err := s.revoke(ctx, k, ids, found.authority()); err != nil {
			return fmt.Errorf("revoking by a CRL of %q: %w", k.Issuer(), err)
		}
		revoked += len(ids)
		return nil
	})
	return revoked, err
}

// eachListed calls visit with the current certificates that the serial numbers name, family by family.
func (s *sweeper) eachListed(k *keptList, serials []crl.SerialKey, families []liveFamily, visit func(standing, []proof.CertID) error) error {
	named := func(serial crl.SerialKey) bool {
		_, found := slices.BinarySearchFunc(serials, serial, compareSerials)
		return found
	}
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
			err := s.log.Members(f.key, func(m family.Member) bool {
				if isIssuer || named(m.Serial) {
					ids = append(ids, m.ID)
				}
				return true
			})
			if err == nil && len(ids) > 0 {
				err = visit(found, ids)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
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
	err = s.eachListed(k, k.Revoked(), families, func(found standing, _ []proof.CertID) error {
		why = cmp.Or(why, found.withheld)
		return nil
	})
	if err != nil || why == "" {
		return err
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
