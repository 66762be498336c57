package ctlog

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A presenter takes the heads that clients show the log. Nearly all are in the published history,
// so only the others go on to the sequencer and its forkGuard.
type presenter struct {
	identity  *proof.Log
	published published
	refresher *refresher
	sequencer *sequencer
	checks    limiter // anyone can present a head, and each costs a signature check
}

func newPresenter(identity *proof.Log, p published, r *refresher, s *sequencer) *presenter {
	return &presenter{identity: identity, published: p, refresher: r, sequencer: s, checks: make(limiter, 1)}
}

func (p *presenter) present(ctx context.Context, head proof.SignedHead) error {
	var found bool
	err := p.checks.run(ctx, func() (err error) {
		if _, err := p.identity.VerifyHead(head); err != nil {
			return refusal.Errorf(refusal.BadSignature, "%v", err)
		}
		found, err = p.inHistory(head)
		return err
	})
	if err != nil || found {
		return err
	}

	// The head may just be another replica's newest.
	if p.refresher.shared && p.refresher.refresh(ctx) {
		if found, err := p.inHistory(head); err != nil || found {
			return err
		}
	}
	return p.sequencer.catchUp(ctx, &knownHead{head: head, source: "just presented"})
}

func (p *presenter) inHistory(head proof.SignedHead) (found bool, err error) {
	err = p.published.read(func(v state.View) error {
		found = state.Contains(v, head)
		return nil
	})
	return found, err
}
