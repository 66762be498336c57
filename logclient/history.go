package logclient

import (
	"context"
	"fmt"
	"sync"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A history holds a log to one sequence of heads: each must be consistent with the latest seen.
type history struct {
	api *api.Client

	mu     sync.Mutex // guards latest; never locked during a request
	latest *proof.Head
}

// remember makes head the latest without a proof, unless a later one is known.
func (h *history) remember(head *proof.Head) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if isLater(head, h.latest) {
		h.latest = head
	}
}

// add checks head against the latest head, and makes it the latest if it is later. If another call
// changes the latest head during the check, head is checked against that one too.
func (h *history) add(ctx context.Context, head *proof.Head) error {
	var checked *proof.Head
	for {
		unchecked := h.advance(checked, head)
		if unchecked == nil {
			return nil
		}
		if err := h.checkConsistent(ctx, unchecked, head); err != nil {
			return err
		}
		if !isLater(head, unchecked) {
			return nil
		}
		checked = unchecked
	}
}

// advance makes head the latest if checked, an earlier head or nil, still is. Otherwise it changes
// nothing, and returns the head that is the latest now.
func (h *history) advance(checked, head *proof.Head) (unchecked *proof.Head) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.latest != checked {
		return h.latest
	}
	h.latest = head
	return nil
}

func isLater(head, than *proof.Head) bool { return than == nil || head.Time().After(than.Time()) }

// checkConsistent implements [Client.CheckConsistent].
func (h *history) checkConsistent(ctx context.Context, older, newer *proof.Head) error {
	if isLater(older, newer) {
		older, newer = newer, older
	}

	var extension proof.Extension
	if older.Size() < newer.Size() {
		var err error
		extension, err = h.api.Extension(ctx, older.Size(), newer.Size())
		if refusal.CodeOf(err) == refusal.NotFound {
			h.present(ctx, older, newer)
		}
		if err != nil {
			return public(err)
		}
	}
	if err := newer.VerifyExtension(older, extension); err != nil {
		h.present(ctx, older, newer)
		return fmt.Errorf("%w: %w", ErrInconsistent, err)
	}
	return nil
}

// present shows the log heads that it signed, so that it halts if it has lost one of them.
func (h *history) present(ctx context.Context, heads ...*proof.Head) {
	for _, head := range heads {
		_, _ = h.api.Present(ctx, head.Signed()) // the check has failed whatever the log answers
	}
}
