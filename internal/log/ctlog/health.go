package ctlog

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/store"
)

// ErrHalted means that the log has found its state in doubt and signs nothing more.
var ErrHalted = errors.New("the log has stopped signing")

// maxRound is how long a round of the sequencer may take before the log calls itself not ready.
const maxRound = 3 * storeTimeout

// health knows whether the log is signing. Any part of the log may halt it.
type health struct {
	logger   *slog.Logger
	cacheErr func() error

	halted     atomic.Pointer[error]     // final
	trouble    atomic.Pointer[error]     // why the last round failed, if it did
	roundStart atomic.Pointer[time.Time] // nil between rounds
}

func (h *health) ready() error {
	if err := h.haltReason(); err != nil {
		return err
	}
	if trouble := h.trouble.Load(); trouble != nil {
		return *trouble
	}
	return h.stuck()
}

func (h *health) haltReason() error {
	if reason := h.halted.Load(); reason != nil {
		return *reason
	}
	return nil
}

func (h *health) lastRoundFailed() bool { return h.trouble.Load() != nil }

// stuck reports a round that does not end, as when a disk hangs: no timeout interrupts that.
func (h *health) stuck() error {
	if start := h.roundStart.Load(); start != nil && time.Since(*start) > maxRound {
		return fmt.Errorf("the log has been waiting for its storage since %s", start.UTC().Format(time.RFC3339))
	}
	return nil
}

func (h *health) beginRound() { h.roundStart.Store(new(time.Now())) }

// endRound notes a round's outcome, and logs the start and the end of a spell of trouble.
func (h *health) endRound(err error) {
	h.roundStart.Store(nil)
	if err == nil {
		if before := h.trouble.Swap(nil); before != nil {
			h.logger.Info("the log is signing again")
		}
		return
	}
	if before := h.trouble.Swap(&err); before == nil && !errors.Is(err, ErrHalted) {
		h.logger.Error("the log cannot sign for now", "cause", err)
	}
}

// halt stops the log for good and returns the reason, which wraps ErrHalted. But a damaged cache
// can make anything look wrong, and is rebuilt, so if there is one halt only returns that.
func (h *health) halt(cause error) error {
	if err := h.cacheErr(); err != nil {
		return err
	}
	return h.haltNow(cause)
}

// haltNow is halt for what the cache has no part in.
func (h *health) haltNow(cause error) error {
	err := fmt.Errorf("%w: %w", ErrHalted, cause)
	if first := h.halted.CompareAndSwap(nil, &err); first {
		h.logger.Error(ErrHalted.Error(), "cause", cause)
	}
	return err
}

// damagedEntry halts the log because of a stored entry.
func (h *health) damagedEntry(index uint64, cause error) error {
	return h.halt(entryDamage(index, cause))
}

func entryDamage(index uint64, cause error) error {
	return fmt.Errorf("stored entry %d is damaged: %w", index, cause)
}

// storeError halts the log if err shows that its store is damaged.
func (h *health) storeError(err error) error {
	if errors.Is(err, store.ErrBroken) || errors.Is(err, store.ErrDamagedBlob) {
		return h.haltNow(err)
	}
	return fmt.Errorf("storage: %w", err)
}
