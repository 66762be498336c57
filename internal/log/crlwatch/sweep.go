package crlwatch

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// A sweeper goes through the log's current certificates and revokes those that a list names.
type sweeper struct {
	log      *ctlog.Log
	families *familyCache
	blobs    *blobStore
	logger   *slog.Logger
	revoked  prometheus.Counter
}

// sweepOnce sweeps for all that k lists, unless that has been done.
func (s *sweeper) sweepOnce(ctx context.Context, k *keptList) (revoked int, err error) {
	k.sweeping.Lock()
	defer k.sweeping.Unlock()
	if k.swept.Load() {
		return 0, nil
	}
	revoked, err = s.sweep(ctx, k, k.Revoked())
	k.swept.Store(err == nil)
	return revoked, err
}

// sweep revokes the current certificates that have one of the serial numbers, or that were
// admitted through an issuer that has. The serial numbers are from k, and in order.
func (s *sweeper) sweep(ctx context.Context, k *keptList, serials []crl.SerialKey) (revoked int, err error) {
	if len(serials) == 0 {
		return 0, nil
	}
	listed := func(serial crl.SerialKey) bool {
		_, found := slices.BinarySearchFunc(serials, serial, compareSerials)
		return found
	}
	s.log.Refresh(ctx)
	families, err := s.families.live(ctx)
	if err != nil {
		return 0, err
	}

	for _, f := range families {
		for position := range len(f.chain) - 1 {
			isIssuer := position > 0
			if isIssuer && !listed(crl.KeyOf(f.chain[position])) || !k.SpeaksFor(f.chain[position], f.chain[position+1]) {
				continue
			}
			var ids []proof.CertID
			for id, serial := range s.log.Members(f.key) {
				if isIssuer || listed(serial) {
					ids = append(ids, id)
				}
			}
			if err := s.revoke(ctx, k, ids, k.authority(f.chain, position)); err != nil {
				return revoked, fmt.Errorf("revoking by a CRL of %q: %w", k.Issuer(), err)
			}
			revoked += len(ids)
		}
	}
	return revoked, nil
}

func (s *sweeper) revoke(ctx context.Context, k *keptList, ids []proof.CertID, authority entry.CRLAuthority) error {
	if len(ids) == 0 {
		return nil
	}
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

// revokeChain logs the first certificate of c, which k lists, as revoked. The log need not have seen it.
func (s *sweeper) revokeChain(ctx context.Context, k *keptList, c chain.Chain) error {
	if err := s.blobs.pin(ctx, k.Hash); err != nil {
		return err
	}
	return s.log.RevokeListedChain(ctx, c, k.authority(c, 0))
}
