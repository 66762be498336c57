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

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// The Intake is the way in for every list, whether pushed, fetched or relayed. It parses and
// verifies the list, has it kept, and has the log swept.
type Intake struct {
	role      Role
	log       Log
	roots     func() *chain.Roots
	reach     *reach
	signers   *signerStore
	unapplied *unappliedSet
	catalog   *catalog
	archive   *archive
	blobs     *blobStore
	sweeper   *sweeper
	logger    *slog.Logger
	parsing   chan struct{} // bounds the large lists that are parsed at once
}

// Push takes lists from anyone, and returns once they are stored and have revoked what they list.
// If the log has not met a list's issuer, issuers must lead from that to a root.
func (in *Intake) Push(ctx context.Context, r io.Reader, issuers [][]byte) (*api.CRLReceipt, error) {
	var offered chain.Chain
	var offerErr error
	if len(issuers) > 0 {
		offered, offerErr = in.roots().Build(issuers, in.log.Now())
	}
	all, err := in.take(ctx, r, offered, func(crl.Verified) string { return "" })
	if err != nil {
		return nil, err
	}

	receipt := &api.CRLReceipt{Lists: len(all)}
	for _, one := range all {
		if one.err == nil {
			one.err = in.sweeper.checkWithheld(ctx, one.kept)
		}
		if _, unmet := errors.AsType[*unmetError](one.err); unmet && offerErr != nil {
			one.err = in.role.refuseOffer(offerErr)
		}
		if one.isReplay() {
			receipt.Older++
		}
		receipt.Revoked += one.revoked
	}
	if err := all.failure(); err != nil {
		return nil, err
	}
	receipt.CRL = describe(all[0].list)
	receipt.Stale = all[0].list.CheckTime(in.log.Now()) != nil
	return receipt, nil
}

// acceptFetched takes lists from a URL that a certificate of issuers[0] names. Those of other CAs
// count as pushed, and only a failure to get one of this CA's is a failure of the URL.
func (in *Intake) acceptFetched(ctx context.Context, r io.Reader, url string, issuers chain.Chain) (results, error) {
	all, err := in.take(ctx, r, issuers, func(list crl.Verified) string {
		if _, related := in.reach.signerOf(list, issuers); related {
			return url
		}
		return ""
	})
	if err != nil {
		return nil, err
	}

	name := crl.NameOf(issuers[0].RawSubject)
	own := slices.DeleteFunc(slices.Clone(all), func(one *result) bool {
		return one.list != nil && one.list.IssuerName() != name || one.kept != nil && one.kept.url != url
	})
	if len(own) == 0 {
		why := cmp.Or(all[0].list.CheckSigner(issuers[0]), crl.ErrIssuer)
		return nil, refusal.Errorf(refusal.BadCRL, "%v", why)
	}
	return own, own.failure()
}

// take applies each list in r that it can. The offered CAs lead to a root, and place says under
// which URL a list is kept. An error means that r is damaged, and that nothing was applied.
func (in *Intake) take(ctx context.Context, r io.Reader, offered chain.Chain, place func(crl.Verified) string) (results, error) {
	spooled, err := newSpool(r)
	if err != nil {
		return nil, err
	}
	defer spooled.close()

	var all results
	for _, der := range spooled.lists {
		one := new(result)
		one.err = in.takeOne(ctx, der, offered, place, one)
		all = append(all, one)
	}
	return all, nil
}

// takeOne fills in as much of the result as it gets to.
func (in *Intake) takeOne(ctx context.Context, der spooledList, offered chain.Chain, place func(crl.Verified) string, out *result) (err error) {
	out.list, err = in.parse(ctx, der)
	if err != nil {
		return err
	}
	verified, err := in.verify(ctx, out.list, offered)
	if err != nil {
		return err
	}
	out.kept = newKeptList(verified, "")
	if err := in.signers.remember(ctx, out.kept, offered); err != nil {
		return err
	}
	out.kept.url = place(verified)
	out.revoked, err = in.accept(ctx, der, out.kept)
	return err
}

func (in *Intake) parse(ctx context.Context, s spooledList) (*crl.List, error) {
	if k := in.catalog.withHash(s.digest); k != nil {
		return k.List, nil
	}
	if s.size >= smallList {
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

// verify verifies list under the longest-lived certificate that it is good for, among the CAs that
// the log has met and those offered.
func (in *Intake) verify(ctx context.Context, list *crl.List, offered chain.Chain) (crl.Verified, error) {
	in.log.Refresh(ctx)
	if err := in.reach.refresh(ctx); err != nil {
		return crl.Verified{}, err
	}
	known := in.reach.cas.named(list.IssuerName())
	candidates := append(slices.Clone(known), issuingCAs(offered)...)
	slices.SortFunc(candidates, func(a, b *x509.Certificate) int {
		return cmp.Or(b.NotAfter.Compare(a.NotAfter), bytes.Compare(a.Raw, b.Raw))
	})

	var signer *x509.Certificate // whose signature the list has, although it cannot be used
	var why error
	for _, cert := range slices.CompactFunc(candidates, (*x509.Certificate).Equal) {
		verified, err := list.Verify(cert)
		switch {
		case err == nil:
			return verified, nil
		case errors.Is(err, crl.ErrIssuer):
		case list.CheckSigner(cert) == nil:
			// The note lasts as long as its signer, so an expired certificate must not take that place.
			if signer == nil || errors.Is(why, crl.ErrKeyUsage) {
				why = err
			}
			signer = cmp.Or(signer, cert)
		case signer == nil && (why == nil || !errors.Is(err, crl.ErrSignature)):
			why = err
		}
	}

	switch {
	case why == nil:
		return crl.Verified{}, &unmetError{known: len(known), refusal: refusal.Errorf(refusal.UnknownRoot,
			"the %v has not met the CRL's issuer, %q; send its certificate chain with the CRL", in.role, list.Issuer())}
	case errors.Is(why, crl.ErrSignature):
		return crl.Verified{}, &unmetError{known: len(known), refusal: refusal.Errorf(refusal.BadCRL,
			"%v; if %q has a new key, send that key's certificate chain with the CRL", why, list.Issuer())}
	case signer == nil, errors.Is(why, crl.ErrScope): // a list of attribute certificates is no loss
		return crl.Verified{}, refusal.Errorf(refusal.BadCRL, "%v", why)
	}
	return crl.Verified{}, in.unapplied.refuse(ctx, list, signer, api.UnappliedUnusable, refusal.Errorf(refusal.BadCRL, "%v", why))
}

func issuingCAs(certs chain.Chain) chain.Chain {
	return slices.DeleteFunc(slices.Clone(certs), func(cert *x509.Certificate) bool {
		return !cert.IsCA || cert.KeyUsage != 0 && cert.KeyUsage&x509.KeyUsageCertSign == 0
	})
}

// accept applies a verified list unless it is out of order, and returns how many certificates it revoked.
func (in *Intake) accept(ctx context.Context, der spooledList, next *keptList) (revoked int, err error) {
	// A stale list still revokes. One from the future would stand for the CA's present word until then.
	if err := next.CheckTime(in.log.Now()); errors.Is(err, crl.ErrNotYetValid) {
		return 0, in.unapplied.refuse(ctx, next.List, next.Signer, api.UnappliedEarly, refusal.Errorf(refusal.BadCRL, "%v", err))
	}
	if err := in.archive.refresh(ctx); err != nil {
		return 0, err
	}
	old := in.catalog.predecessor(next)
	if old != nil && old.Hash == next.Hash && old.sweptAt.Load() == in.reach.epoch() && !next.Signer.NotAfter.After(old.Signer.NotAfter) {
		return 0, nil
	}
	if newer := in.catalog.newerThan(next); newer != nil {
		why := replayError{refusal.Errorf(refusal.BadCRL, "the CRL (%v) is older than one that the %v has (%v)", next.Edition(), in.role, newer.Edition())}
		return 0, in.unapplied.refuse(ctx, next.List, next.Signer, api.UnappliedOlder, why)
	}
	return in.apply(ctx, der, next)
}

// apply stores and keeps next, and then revokes what it lists. That order matters to a submission
// that races with it: see package admission.
func (in *Intake) apply(ctx context.Context, der spooledList, next *keptList) (revoked int, err error) {
	if err := in.blobs.put(ctx, next.Hash, der.reader()); err != nil {
		return 0, err
	}
	old, kept, keepErr := in.archive.keep(ctx, next)
	if kept != nil {
		defer kept.sweeping.Unlock()
	}
	// In a log, a list that there is no room for revokes all the same.
	if keepErr != nil && refusal.CodeOf(keepErr) != refusal.TooLarge {
		return 0, keepErr
	}

	epoch, upgraded := in.reach.epoch(), in.reach.upgraded.Load()
	serials := next.Revoked()
	if old != nil {
		revoked, err = in.sweeper.sweepOnce(ctx, old)
		if err != nil {
			in.logger.Warn("a superseded CRL was not fully applied", "issuer", old.Issuer(), "cause", err)
		} else if kept != nil && upgraded { // otherwise old may have been withheld
			serials = without(serials, old.Revoked())
		}
	}
	n, err := in.sweeper.sweep(ctx, next, serials)
	revoked += n
	switch {
	case err != nil:
		return revoked, err
	case kept == nil:
		return revoked, in.unapplied.refuse(ctx, next.List, next.Signer, api.UnappliedNoRoom, keepErr)
	case kept.Hash == next.Hash:
		return revoked, in.sweeper.finish(ctx, kept, epoch)
	}
	return revoked, nil
}
