package ctlog

import (
	"context"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const restoreAdvice = "the data is older than what the log has signed, as after a restore from backup, and signing on would fork it; see docs/operations.md"

// A claim is a head that the log has signed. It signs no other until it has found that one in
// its history.
type claim struct {
	head   proof.SignedHead
	source string
}

func claimKey(head proof.SignedHead) string {
	return fmt.Sprintf("%s%d-%x", store.ClaimPrefix, head.Size, head.ChronRoot)
}

// holds reports whether head is part of the published history.
func (s *state) holds(head proof.SignedHead) bool {
	if head.Size > s.size() {
		return false
	}
	root, err := chronRoot(head.Size, s)
	return err == nil && root == head.ChronRoot
}

// loadClaims takes up the claims that a halted replica, or an earlier run, left in the store.
func (l *Log) loadClaims(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	keys, err := l.cfg.Store.Keys(ctx, store.ClaimPrefix)
	if err != nil {
		return l.storeError(err)
	}
	for _, key := range keys {
		if l.loaded[key] {
			continue
		}
		b, err := l.cfg.Store.Get(ctx, key)
		if err != nil {
			return l.storeError(err)
		}
		head, err := proof.ParseSignedHead(b)
		if err == nil {
			_, err = l.cfg.Identity.VerifyHead(head)
		}
		if err == nil {
			l.claims = append(l.claims, claim{head, "noted in the store"})
		} else if !errors.Is(err, proof.ErrUnknownLog) { // another log was once pointed at this store
			return l.halt(fmt.Errorf("the stored object %s is damaged: %w", key, err))
		}
		l.loaded[key] = true
	}
	return nil
}

// settleClaims must follow a catchUp that began after the claims were made: a head is stored
// before it is shown, so the log then knows each of them, unless it has lost data.
func (l *Log) settleClaims(ctx context.Context) error {
	for ; len(l.claims) > 0; l.claims = l.claims[1:] {
		if c := l.claims[0]; !l.published.holds(c.head) {
			return l.confirmLoss(ctx, l.published.head, c)
		}
	}
	return nil
}

// confirmLoss halts the log because the stored head lacks a claim. A read may be stale, so it
// first has the store confirm that head by compare-and-swap. The same write stores the claim,
// which stops the other replicas and the next run too.
func (l *Log) confirmLoss(ctx context.Context, stored *proof.SignedHead, c claim) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	batch := store.Batch{Objects: map[string][]byte{claimKey(c.head): c.head.Bytes()}}
	if stored != nil {
		batch.Previous, batch.Head, batch.Start = stored.Bytes(), stored.Bytes(), stored.Size
	}
	loss := fmt.Errorf("%s is a head of size %d that the %d stored entries do not contain", c.source, c.head.Size, batch.Start)
	if err := l.cfg.Store.Append(ctx, batch); err != nil {
		return fmt.Errorf("%w, and that could not be confirmed: %w", loss, l.storeError(err))
	}
	return l.halt(fmt.Errorf("%w: %s", loss, restoreAdvice))
}

// leaveClaim has a halted replica store its last head. If the store has lost that, the others
// stop too; if the trouble is this replica's alone, they go on.
func (l *Log) leaveClaim(ctx context.Context) {
	head := l.published.head
	if l.shared == nil || head == nil || l.loaded[claimKey(*head)] {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	l.loaded[claimKey(*head)] = l.cfg.Store.Put(ctx, claimKey(*head), head.Bytes()) == nil
}

// Present compares a head that someone holds with the log's history. If the log signed it and
// has lost it, the log halts, and stays halted across restarts.
func (l *Log) Present(ctx context.Context, head proof.SignedHead) error {
	var held bool
	check := func() error { return l.read(func(s *state) error { held = s.holds(head); return nil }) }
	err := l.presenters.pass(ctx, func() error {
		if _, err := l.cfg.Identity.VerifyHead(head); err != nil {
			return refusal.Errorf(refusal.BadSignature, "%v", err)
		}
		return check()
	})
	if err == nil && !held && l.shared != nil && l.Refresh(ctx) {
		err = check() // so that another replica's newest head costs the sequencer no turn
	}
	if err != nil || held {
		return err
	}
	return l.enqueue(ctx, l.urgent, &op{claim: &claim{head, "just presented"}})
}
