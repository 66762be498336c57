package crlwatch

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
)

// A Relay carries out the revocations by CRL that another log reports. It is not safe for concurrent use.
type Relay struct {
	intake *Intake
	fetch  func(context.Context, entry.Digest) (io.ReadCloser, error)
	last   *keptList // one list revokes many certificates in a row
}

// NewRelay returns a Relay that opens the other log's copies of lists with fetch.
func (in *Intake) NewRelay(fetch func(context.Context, entry.Digest) (io.ReadCloser, error)) *Relay {
	return &Relay{intake: in, fetch: fetch}
}

// Revoke applies the authority's list if it revokes a certificate of c, which leads to one of this
// log's roots. The list may be superseded: a revocation is final. The refusal [refusal.BadCRL]
// means that it does not revoke c, and never will.
func (r *Relay) Revoke(ctx context.Context, c chain.Chain, authority *entry.CRLAuthority) error {
	offered := append(successorsOffered(c, authority), c[1:]...)
	if r.last == nil || r.last.Hash != authority.Digest {
		k, err := r.learn(ctx, c, offered, authority.Digest)
		if err != nil {
			return err
		}
		r.last = k
	}

	// The peer may know a certificate of the signer that gives a kept list a longer reach.
	if err := r.intake.signers.remember(ctx, r.last, offered); err != nil {
		return err
	}
	found, listed := r.intake.reach.firstListed(r.last, c)
	switch {
	case !listed:
		return errNotListed(r.last.List)
	case found.withheld != "":
		return errors.New(upgradeAdvice(found.withheld)) // no refusal, so it is tried again
	case !found.holdsOnEveryPath():
		// Only what this log admitted by the same path is revoked.
		_, err := r.intake.sweeper.sweepOnce(ctx, r.last)
		return err
	}
	return r.intake.sweeper.revokeChain(ctx, found)
}

// successorsOffered returns the successor in the authority, if it is one to a CA of c.
func successorsOffered(c chain.Chain, authority *entry.CRLAuthority) chain.Chain {
	certs, _ := chain.Parse(authority.Succession) // what cannot be read gives no standing
	for i := 1; i < len(c) && len(certs) > 0; i++ {
		if kinship := crl.KinshipOf(certs[0], c[i:]); kinship != crl.Unrelated && kinship != crl.SameKey {
			return certs[:1]
		}
	}
	return nil
}

func errNotListed(list *crl.List) error {
	return refusal.Errorf(refusal.BadCRL, "the CRL of %q revokes neither the certificate nor its issuers", list.Issuer())
}

// learn returns the list with the given hash, once the log has been swept for it.
func (r *Relay) learn(ctx context.Context, c, offered chain.Chain, digest entry.Digest) (*keptList, error) {
	in := r.intake
	if k := in.catalog.withHash(digest); k != nil {
		_, err := in.sweeper.sweepOnce(ctx, k)
		return k, err
	}

	spooled, err := r.download(ctx, digest)
	if err != nil {
		// Not wrapped, so that it is no refusal: wrong bytes now say nothing of the list itself.
		return nil, fmt.Errorf("reading CRL %x: %s", digest, err.Error())
	}
	defer spooled.close()
	if len(spooled.lists) != 1 || spooled.lists[0].digest != digest {
		return nil, fmt.Errorf("CRL %x came with other content", digest)
	}
	list, err := in.parse(ctx, spooled.lists[0])
	if err != nil {
		return nil, err
	}

	verified, err := in.verify(ctx, list, offered)
	if refusal.CodeOf(err) == refusal.UnknownRoot {
		return nil, errNotListed(list)
	}
	if err != nil {
		return nil, err
	}
	k := newKeptList(verified, "")
	if err := in.signers.remember(ctx, k, offered); err != nil {
		return nil, err
	}
	if _, listed := in.reach.firstListed(k, c); !listed {
		return nil, errNotListed(list)
	}
	if err := list.CheckTime(in.log.Now()); errors.Is(err, crl.ErrNotYetValid) {
		return nil, err
	}

	if _, err := in.apply(ctx, spooled.lists[0], k); err != nil && refusal.CodeOf(err) != refusal.TooLarge {
		return nil, err
	}
	return k, nil
}

// download prefers this log's own copy.
func (r *Relay) download(ctx context.Context, digest entry.Digest) (*spool, error) {
	own, err := store.OpenBlob(ctx, r.intake.blobs.store, digest)
	if err == nil {
		return newSpool(own)
	}
	if !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}

	remote, err := r.fetch(ctx, digest)
	if err != nil {
		return nil, err
	}
	defer remote.Close()
	return newSpool(remote)
}
