package crlwatch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"slices"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// The Intake is the way in for every list, whether pushed, fetched or relayed. It parses and
// verifies the list, has it kept, and has the log swept.
type Intake struct {
	log      *ctlog.Log
	roots    func() *chain.Roots
	families *familyCache
	catalog  *catalog
	archive  *archive
	blobs    *blobStore
	sweeper  *sweeper
	logger   *slog.Logger
	parsing  chan struct{} // bounds the large lists that are parsed at once
}

// Push takes a list from anyone, and returns once it is stored and has revoked what it lists.
// If the log has not met its issuer, issuers must lead from that to a root.
func (in *Intake) Push(ctx context.Context, r io.Reader, issuers [][]byte) (*api.CRLReceipt, error) {
	spooled, err := newSpool(r)
	if err != nil {
		return nil, err
	}
	defer spooled.close()
	list, err := in.parse(ctx, spooled)
	if err != nil {
		return nil, err
	}

	var offered chain.Chain
	var offerErr error
	if len(issuers) > 0 {
		offered, offerErr = in.roots().Build(issuers, in.log.Now())
	}
	verified, err := in.findSigner(ctx, list, offered)
	if refusal.CodeOf(err) == refusal.UnknownRoot && offerErr != nil {
		return nil, offerErr
	}
	if err != nil {
		return nil, err
	}

	revoked, err := in.accept(ctx, spooled, newKeptList(verified, ""))
	if err != nil {
		return nil, err
	}
	return &api.CRLReceipt{CRL: describe(list), Revoked: revoked, Stale: list.CheckTime(in.log.Now()) != nil}, nil
}

// acceptFetched takes a list from a URL that a certificate of issuer names.
func (in *Intake) acceptFetched(ctx context.Context, r io.Reader, url string, issuer *x509.Certificate) (*crl.List, error) {
	spooled, err := newSpool(r)
	if err != nil {
		return nil, err
	}
	defer spooled.close()
	list, err := in.parse(ctx, spooled)
	if err != nil {
		return nil, err
	}
	verified, err := list.Verify(issuer)
	if err != nil {
		return nil, refusal.Errorf(refusal.BadCRL, "%v", err)
	}
	_, err = in.accept(ctx, spooled, newKeptList(verified, url))
	return list, err
}

func (in *Intake) parse(ctx context.Context, s *spool) (*crl.List, error) {
	if k := in.catalog.withHash(s.digest); k != nil {
		return k.List, nil
	}
	if s.rest != nil {
		select {
		case in.parsing <- struct{}{}:
			defer func() { <-in.parsing }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	list, err := crl.Read(s.reader())
	return list, refuseList(err)
}

// findSigner verifies list under the longest-lived certificate that it is good for, among the
// roots, the CAs that the log has met, and those on a path to a root.
func (in *Intake) findSigner(ctx context.Context, list *crl.List, path chain.Chain) (crl.Verified, error) {
	in.log.Refresh(ctx)
	candidates, err := in.families.knownIssuers(ctx)
	if err != nil {
		return crl.Verified{}, err
	}
	candidates = append(candidates, in.roots().Certificates()...)
	for _, k := range in.catalog.all() {
		candidates = append(candidates, k.Signer)
	}
	for _, cert := range path {
		if cert.IsCA && (cert.KeyUsage == 0 || cert.KeyUsage&x509.KeyUsageCertSign != 0) {
			candidates = append(candidates, cert)
		}
	}
	slices.SortFunc(candidates, func(a, b *x509.Certificate) int {
		return cmp.Or(b.NotAfter.Compare(a.NotAfter), bytes.Compare(a.Raw, b.Raw))
	})

	var why error
	for _, cert := range slices.CompactFunc(candidates, (*x509.Certificate).Equal) {
		verified, err := list.Verify(cert)
		switch {
		case err == nil:
			return verified, nil
		case errors.Is(err, crl.ErrIssuer):
		case why == nil || !errors.Is(err, crl.ErrSignature): // a fault found under the right key says the most
			why = refusal.Errorf(refusal.BadCRL, "%v", err)
		}
	}
	if why == nil {
		why = refusal.Errorf(refusal.UnknownRoot, "the log has not met the CRL's issuer, %q; send its certificate chain with the CRL", list.Issuer())
	}
	return crl.Verified{}, why
}

// accept applies a verified list unless it is out of order, and returns how many certificates it revoked.
func (in *Intake) accept(ctx context.Context, s *spool, next *keptList) (revoked int, err error) {
	// A stale list still revokes. One from the future would make the lists before it look like replays.
	if err := next.CheckTime(in.log.Now()); errors.Is(err, crl.ErrNotYetValid) {
		return 0, refusal.Errorf(refusal.BadCRL, "%v", err)
	}
	if err := in.archive.refresh(ctx); err != nil {
		return 0, err
	}
	old := in.catalog.predecessor(next)
	if old != nil && old.Hash == next.Hash && old.swept.Load() && !next.Signer.NotAfter.After(old.Signer.NotAfter) {
		return 0, nil
	}
	if err := in.catalog.checkOrder(next); err != nil {
		return 0, err
	}
	return in.apply(ctx, s, next)
}

// apply stores and keeps next, and then revokes what it lists. That order matters to a submission
// that races with it: see package admission.
func (in *Intake) apply(ctx context.Context, s *spool, next *keptList) (revoked int, err error) {
	if err := in.blobs.put(ctx, next.Hash, s.reader()); err != nil {
		return 0, err
	}
	old, kept, keepErr := in.archive.keep(ctx, next)
	if kept != nil {
		defer kept.sweeping.Unlock()
	}
	// A list that there is no room for revokes all the same.
	if keepErr != nil && refusal.CodeOf(keepErr) != refusal.TooLarge {
		return 0, keepErr
	}

	serials := next.Revoked()
	if old != nil {
		revoked, err = in.sweeper.sweepOnce(ctx, old)
		if err != nil {
			in.logger.Warn("a superseded CRL was not fully applied", "issuer", old.Issuer(), "cause", err)
		} else if kept != nil {
			serials = without(serials, old.Revoked())
		}
	}
	n, err := in.sweeper.sweep(ctx, next, serials)
	revoked += n
	if err != nil {
		return revoked, err
	}

	if kept != nil && kept.Hash == next.Hash {
		kept.swept.Store(true)
	}
	return revoked, keepErr
}
