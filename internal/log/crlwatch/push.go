package crlwatch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
)

// Push takes a list from anyone, and returns once it is stored and has revoked what it lists.
// If the log has not met its issuer, issuers must lead from that to a root.
func (w *Watcher) Push(ctx context.Context, r io.Reader, issuers [][]byte) (*api.CRLReceipt, error) {
	spooled, err := newSpool(r)
	if err != nil {
		return nil, err
	}
	defer spooled.close()
	list, err := w.parse(ctx, spooled)
	if err != nil {
		return nil, err
	}
	var offered chain.Chain
	var unanchored error
	if len(issuers) > 0 {
		offered, unanchored = w.cfg.Roots().Build(issuers, w.cfg.Log.Now())
	}
	signer, err := w.signerOf(ctx, list, offered)
	if refusal.CodeOf(err) == refusal.UnknownRoot && unanchored != nil {
		return nil, unanchored
	} else if err != nil {
		return nil, err
	}
	revoked, err := w.take(ctx, spooled, list, signer, "")
	if err != nil {
		return nil, err
	}
	return &api.CRLReceipt{CRL: describe(list), Revoked: revoked, Stale: list.CheckTime(w.cfg.Log.Now()) != nil}, nil
}

// signerOf looks among the known issuers, and on a path to a root, for the longest-lived
// certificate under which list is good.
func (w *Watcher) signerOf(ctx context.Context, list *crl.List, path chain.Chain) (*x509.Certificate, error) {
	w.cfg.Log.Refresh(ctx)
	candidates, err := w.knownIssuers(ctx)
	if err != nil {
		return nil, err
	}
	for _, cert := range path {
		if cert.IsCA && (cert.KeyUsage == 0 || cert.KeyUsage&x509.KeyUsageCertSign != 0) {
			candidates = append(candidates, cert)
		}
	}
	slices.SortFunc(candidates, func(a, b *x509.Certificate) int {
		return cmp.Or(b.NotAfter.Compare(a.NotAfter), bytes.Compare(a.Raw, b.Raw))
	})
	why := refusal.Errorf(refusal.UnknownRoot, "the log has not met the CRL's issuer, %q; send its certificate chain with the CRL", list.Issuer())
	named := false
	for _, cert := range slices.CompactFunc(candidates, (*x509.Certificate).Equal) {
		switch _, err := list.Verify(cert); {
		case err == nil:
			return cert, nil
		case errors.Is(err, crl.ErrIssuer):
		case !named || !errors.Is(err, crl.ErrSignature): // the right key's complaint says the most
			named, why = true, refusal.Errorf(refusal.BadCRL, "%v", err)
		}
	}
	return nil, why
}

// A Relay carries out the revocations by CRL that another log reports. It remembers the last list,
// since one list revokes many certificates in a row. It is not safe for concurrent use.
type Relay struct {
	Watcher *Watcher
	// Fetch opens the other log's copy of a list.
	Fetch func(context.Context, entry.Digest) (io.ReadCloser, error)

	last *held
}

// Revoke applies the list with the given hash if it revokes a certificate of c, which leads to one
// of this log's roots. The list may be superseded: a revocation is final. The refusal
// [refusal.BadCRL] means that it does not revoke c, and never will.
func (r *Relay) Revoke(ctx context.Context, c chain.Chain, digest entry.Digest) error {
	w := r.Watcher
	if r.last == nil || r.last.list.Hash != digest {
		h, err := r.learn(ctx, c, digest)
		if err != nil {
			return err
		}
		r.last = h
	}
	switch r.last.lists(c) {
	case -1:
		return errNotListed(r.last.list.List)
	case 0:
		return w.record(ctx, c, r.last)
	}
	return nil // the sweep has taken what this log admitted through that issuer
}

func errNotListed(list *crl.List) error {
	return refusal.Errorf(refusal.BadCRL, "the CRL of %q revokes neither the certificate nor its issuers", list.Issuer())
}

// lists returns the position of the first certificate of c that h revokes, or -1.
func (h *held) lists(c chain.Chain) int {
	for i := range len(c) - 1 {
		if h.list.Revokes(crl.KeyOf(c[i])) && h.speaksFor(c[i], c[i+1]) {
			return i
		}
	}
	return -1
}

func (r *Relay) learn(ctx context.Context, c chain.Chain, digest entry.Digest) (*held, error) {
	w := r.Watcher
	for _, h := range w.all() {
		if h.list.Hash == digest {
			_, err := w.settle(ctx, h)
			return h, err
		}
	}
	spooled, err := r.download(ctx, digest)
	if err != nil {
		return nil, err
	}
	defer spooled.close()
	list, err := w.parse(ctx, spooled)
	if err != nil {
		return nil, err
	}
	signer, err := w.signerOf(ctx, list, c[1:])
	if refusal.CodeOf(err) == refusal.UnknownRoot {
		return nil, errNotListed(list)
	} else if err != nil {
		return nil, err
	}
	h := newHeld(crl.Verified{List: list}, signer, "")
	if h.lists(c) < 0 {
		return nil, errNotListed(list)
	}
	if err := list.CheckTime(w.cfg.Log.Now()); errors.Is(err, crl.ErrNotYetValid) {
		return nil, err
	}
	if err := w.putBlob(ctx, digest, spooled.reader()); err != nil {
		return nil, err
	}
	if _, err := w.apply(ctx, h); err != nil && refusal.CodeOf(err) != refusal.TooLarge {
		return nil, err
	}
	return h, nil
}

// download returns no refusal: wrong bytes now say nothing of the list itself.
func (r *Relay) download(ctx context.Context, digest entry.Digest) (*spool, error) {
	body, err := store.OpenBlob(ctx, r.Watcher.cfg.Store, digest)
	if errors.Is(err, store.ErrNotFound) {
		var remote io.ReadCloser
		if remote, err = r.Fetch(ctx, digest); err == nil {
			defer remote.Close()
			body = remote
		}
	}
	var spooled *spool
	if err == nil {
		spooled, err = newSpool(body)
	}
	if err != nil {
		return nil, fmt.Errorf("reading CRL %x: %s", digest, err.Error())
	}
	if spooled.digest != digest {
		spooled.close()
		return nil, fmt.Errorf("CRL %x came with other content", digest)
	}
	return spooled, nil
}
