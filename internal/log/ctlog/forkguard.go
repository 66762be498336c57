package ctlog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	maxPending    = 4096 // presented heads that wait to be looked for
	restoreAdvice = "the data is older than what the log has signed, as after a restore from backup, and signing on would fork it; see docs/operations.md"
)

// An Anchor keeps the log's last head apart from the store, where a restore does not undo it.
type Anchor interface {
	// Load returns heads that the log has published.
	Load() ([]proof.SignedHead, error)

	// Save makes head durable. It is called before anyone sees a head with new entries.
	Save(head proof.SignedHead) error
}

// A knownHead is a head that the log is known to have signed, with where it was seen.
type knownHead struct {
	head   proof.SignedHead
	source string
}

// A forkGuard keeps a log whose store has lost entries from signing a second history. It gathers
// heads from the anchor, the store and clients, and lets the log sign only once each of them is
// found in the history. Only the sequencer's goroutine uses it.
type forkGuard struct {
	identity *proof.Log
	store    store.Store
	anchor   Anchor
	health   *health

	anchored *uint64 // the size of the head last saved in the anchor; nil until this run has saved one
	pending  []knownHead
	handled  map[string]bool // keys of the stored heads that were read or written
}

func newForkGuard(cfg Config, health *health) *forkGuard {
	return &forkGuard{identity: cfg.Identity, store: cfg.Store, anchor: cfg.Anchor, health: health, handled: make(map[string]bool)}
}

func knownHeadKey(head proof.SignedHead) string {
	return fmt.Sprintf("%s%d-%x", store.ClaimPrefix, head.Size, head.ChronRoot)
}

func (g *forkGuard) hasPending() bool { return len(g.pending) > 0 }

func (g *forkGuard) expect(k knownHead) {
	if len(g.pending) < maxPending && !slices.Contains(g.pending, k) {
		g.pending = append(g.pending, k)
	}
}

// remember is expect for a head that the log itself has published, which is never dropped.
func (g *forkGuard) remember(k knownHead) { g.pending = append(g.pending, k) }

func (g *forkGuard) loadAnchor() error {
	heads, err := g.anchor.Load()
	for _, head := range heads {
		g.remember(knownHead{head: head, source: "on record"})
	}
	return err
}

func (g *forkGuard) saveAnchor(head proof.SignedHead) error {
	// Even an empty log's head is saved: no crash can then leave a log with entries and no anchor.
	if g.anchored != nil && head.Size <= *g.anchored {
		return nil
	}
	if err := g.anchor.Save(head); err != nil {
		return fmt.Errorf("recording the last head: %w", err)
	}
	g.anchored = &head.Size
	return nil
}

// loadStored takes up the heads that a halted replica, or an earlier run, left in the store.
func (g *forkGuard) loadStored(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	keys, err := g.store.Keys(ctx, store.ClaimPrefix)
	if err != nil {
		return g.health.storeError(err)
	}

	for _, key := range keys {
		if g.handled[key] {
			continue
		}
		encoded, err := g.store.Get(ctx, key)
		if err != nil {
			return g.health.storeError(err)
		}
		head, err := parseOwnHead(g.identity, encoded)
		switch {
		case err == nil:
			g.remember(knownHead{head: head, source: "noted in the store"})
		case errors.Is(err, proof.ErrUnknownLog): // another log was once pointed at this store
		default:
			return g.health.halt(fmt.Errorf("the stored object %s is damaged: %w", key, err))
		}
		g.handled[key] = true
	}
	return nil
}

// parseOwnHead parses a head and checks that the log signed it.
func parseOwnHead(identity *proof.Log, encoded []byte) (proof.SignedHead, error) {
	head, err := proof.ParseSignedHead(encoded)
	if err != nil {
		return head, err
	}
	_, err = identity.VerifyHead(head)
	return head, err
}

// check looks for each pending head in v, and then anchors v's own, if any. v must have been read from the
// store after those heads were seen. A head is stored before it is shown, so one that is missing
// then has been lost.
func (g *forkGuard) check(ctx context.Context, v state.Chronology, head *proof.SignedHead) error {
	for g.hasPending() {
		if !state.Contains(v, g.pending[0].head) {
			return g.confirmLoss(ctx, head, g.pending[0])
		}
		g.pending = g.pending[1:]
	}
	if head == nil {
		return nil
	}
	return g.saveAnchor(*head)
}

// confirmLoss halts the log because the stored history lacks a head that it signed. A read may be
// stale, so it first has the store confirm its own head by compare-and-swap. The same write stores
// the lost head, which stops the other replicas and the next run too.
func (g *forkGuard) confirmLoss(ctx context.Context, stored *proof.SignedHead, lost knownHead) error {
	write := store.Batch{Objects: map[string][]byte{knownHeadKey(lost.head): lost.head.Bytes()}}
	if stored != nil {
		write.Previous = stored.Bytes()
		write.Head = stored.Bytes()
		write.Start = stored.Size
	}
	loss := fmt.Errorf("%s is a head of size %d that the %d stored entries do not contain", lost.source, lost.head.Size, write.Start)

	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := g.store.Append(ctx, write); err != nil {
		return fmt.Errorf("%w, and that could not be confirmed: %w", loss, g.health.storeError(err))
	}
	return g.health.halt(fmt.Errorf("%w: %s", loss, restoreAdvice))
}

// share stores head for the other replicas to look for. After a failure, the next call tries again.
func (g *forkGuard) share(ctx context.Context, head proof.SignedHead) {
	key := knownHeadKey(head)
	if g.handled[key] {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	err := g.store.Put(ctx, key, head.Bytes())
	g.handled[key] = err == nil
}
