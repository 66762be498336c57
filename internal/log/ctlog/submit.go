package ctlog

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// maxEncodings bounds the entries of one current ID. A precertificate and a certificate, each
// with both forms of an ECDSA signature, need three.
const maxEncodings = 8

// errChanged means that a certificate gained an entry after the submitter looked.
var errChanged = errors.New("the certificate has a new entry")

// A Submitter logs certificates.
type Submitter struct {
	published published
	entries   *EntryReader
	clock     *clockGuard
	signer    signer
	refresher *refresher
	sequencer *sequencer
	rereads   limiter // anyone can resubmit a certificate, and each time costs a read of the store
}

func newSubmitter(p published, entries *EntryReader, clock *clockGuard, signer signer, r *refresher, s *sequencer) *Submitter {
	return &Submitter{published: p, entries: entries, clock: clock, signer: signer, refresher: r, sequencer: s, rereads: make(limiter, 4)}
}

// Submit logs the first certificate of c, whose root the caller accepts, and returns its SCT once
// the entry is durable. Submitting the same bytes again returns the same SCT.
func (u *Submitter) Submit(ctx context.Context, c chain.Chain) (*entry.SCT, error) {
	if err := c.CheckUnexpired(u.clock.believed()); err != nil {
		return nil, err
	}
	s, err := subjectOfChain(c)
	if err != nil {
		return nil, err
	}
	if u.refresher.shared && u.published.status(s.ID) != proof.Unknown {
		// Otherwise this replica might confirm an entry that another has just revoked.
		u.refresher.refresh(ctx)
	}

	leaf, err := u.findOrAppend(ctx, s)
	for errors.Is(err, errChanged) {
		leaf, err = u.findOrAppend(ctx, s)
	}
	if err != nil {
		return nil, err
	}
	return u.signer.signSCT(leaf)
}

// findOrAppend compares s with its earlier entries itself, so that resubmissions never occupy the sequencer.
func (u *Submitter) findOrAppend(ctx context.Context, s *subject) (*entry.Leaf, error) {
	var history []uint64
	err := u.published.read(func(v state.View) error {
		status, _ := v.Find(s.ID)
		if status == proof.Unknown {
			return nil
		}
		history = v.History(s.ID)
		return checkStatus(status, v.IsBlocked(s.Key))
	})
	if err != nil {
		return nil, err
	}

	for _, index := range slices.Backward(history) {
		var earlier []storedEntry
		err := u.rereads.run(ctx, func() (err error) {
			earlier, err = u.entries.loadPublished(ctx, index, 1)
			return err
		})
		if err != nil {
			return nil, err
		}
		if earlier[0].leaf.Cert.Equal(s.logged) {
			return earlier[0].leaf, nil
		}
	}
	if len(history) >= maxEncodings {
		return nil, refusal.Errorf(refusal.TooLarge, "the certificate is current, and already logged in %d encodings, which is the limit", len(history))
	}

	var leaf *entry.Leaf
	err = u.sequencer.write(ctx, func(_ context.Context, b *batch) (err error) {
		leaf, err = stageSubmission(b, s, len(history))
		return err
	})
	if err != nil {
		return nil, err
	}
	return leaf, nil
}

// stageSubmission stages s, which differs from as many of its earlier entries as were compared.
func stageSubmission(b *batch, s *subject, compared int) (*entry.Leaf, error) {
	status := b.draft.Status(s.ID)
	if err := checkStatus(status, b.draft.IsBlocked(s.Key)); err != nil {
		return nil, err
	}
	switch {
	case b.time.After(s.NotAfter):
		return nil, refusal.Errorf(refusal.Expired, "the certificate expired at %s", s.NotAfter.UTC().Format(time.RFC3339))
	case status == proof.Unknown:
		return b.append(s, entry.Issued, nil), nil
	case b.hasStaged(s.ID) || len(b.base.History(s.ID)) != compared:
		return nil, errChanged
	}
	return b.append(s, entry.Reencoded, nil), nil
}

// checkStatus refuses a certificate that can never be current again.
func checkStatus(status proof.Status, keyBlocked bool) error {
	switch {
	case status == proof.Revoked:
		return refusal.Errorf(refusal.Revoked, "the certificate has been revoked")
	case status == proof.Expired:
		return refusal.Errorf(refusal.Expired, "the certificate has expired")
	case keyBlocked:
		return refusal.Errorf(refusal.KeyBlocked, "the certificate's key was reported compromised; make a new key")
	}
	return nil
}
