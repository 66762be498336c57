// Package transfer copies a log between stores: to move it, or to give back what a restore lost.
// It signs nothing, and writes nothing until it has checked the result against a signed head.
package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// ErrIncomplete means that the log has signed a head that the copy does not reach.
var ErrIncomplete = errors.New("the log has signed more than this copy holds")

// A Job copies what To lacks from From. If it is cut short, running it again finishes it.
type Job struct {
	Identity *proof.Log
	From, To store.Store

	// Signed holds heads that the result must contain, beside those noted in either store.
	Signed []proof.SignedHead

	// Logger, if set, is told how a long job is getting on.
	Logger *slog.Logger
}

// A Result says how many entries were copied, and how many the destination now holds.
type Result struct {
	Copied uint64 `json:"copied"`
	Size   uint64 `json:"size"`
}

// A side is a store with the head last read from it or written to it.
type side struct {
	store.Store
	name   string // for errors
	logger *slog.Logger
	stored []byte // mark, then head
	mark   string
	head   proof.SignedHead // zero if there is none
}

func (j Job) parse(b []byte) (proof.SignedHead, error) {
	head, err := proof.ParseSignedHead(b)
	if err != nil {
		return head, err
	}
	_, err = j.Identity.VerifyHead(head)
	return head, err
}

func (j Job) open(ctx context.Context, s store.Store, name string) (*side, error) {
	stored, err := s.Head(ctx)
	if err != nil {
		return nil, fmt.Errorf("the %s: %w", name, err)
	}
	mark, b := store.SplitMark(stored)
	opened := &side{Store: s, name: name, logger: cmp.Or(j.Logger, slog.New(slog.DiscardHandler)), stored: stored, mark: mark}
	if len(b) > 0 {
		opened.head, err = j.parse(b)
		if err != nil {
			return nil, fmt.Errorf("the %s's head is damaged or another log's: %w", name, err)
		}
	}
	return opened, nil
}

func (s *side) write(ctx context.Context, head []byte, start uint64, entries [][]byte) error {
	err := s.Append(ctx, store.Batch{Previous: s.stored, Head: head, Start: start, Entries: entries})
	if errors.Is(err, store.ErrConflict) {
		return errors.New("a log is running on one of the stores; stop it, and try again")
	} else if err != nil {
		return err
	}
	s.stored = head
	return nil
}

// Move copies the log and marks the source, so that no log runs on it again.
func (j Job) Move(ctx context.Context) (Result, error) { return j.run(ctx, true) }

// Recover adds the entries that follow the destination's own, and leaves the source as it is.
// Only those entries are read from the source, so damage to its earlier ones does no harm.
// With ErrIncomplete the entries are added all the same, and another source may have the rest.
func (j Job) Recover(ctx context.Context) (Result, error) { return j.run(ctx, false) }

// Backup is Recover into an empty store, from one that a log may be writing to. With
// ErrIncomplete the copy has a note of the heads that it lacks, so that it never passes for whole.
func (j Job) Backup(ctx context.Context) (Result, error) {
	stored, err := j.From.Head(ctx)
	if mark, _ := store.SplitMark(stored); err == nil && mark == store.MarkMoved {
		return Result{}, errors.New("the log has moved out of the source; name its present store with --store")
	}
	result, err := j.run(ctx, false)
	if !errors.Is(err, ErrIncomplete) {
		return result, err
	}
	for _, head := range j.Signed {
		if err := j.To.Put(ctx, fmt.Sprintf("%son-record-%d", store.ClaimPrefix, head.Size), head.Bytes()); err != nil {
			return Result{}, err
		}
	}
	return result, err
}

func (j Job) run(ctx context.Context, move bool) (Result, error) {
	from, err := j.open(ctx, j.From, "source")
	if err != nil {
		return Result{}, err
	}
	to, err := j.open(ctx, j.To, "destination")
	if err != nil {
		return Result{}, err
	}
	if err := checkSides(from, to, move); err != nil {
		return Result{}, err
	}

	required, err := j.requiredHeads(ctx)
	if err != nil {
		return Result{}, err
	}
	incomplete := checkHistory(ctx, from, to, required)
	if incomplete != nil && (move || !errors.Is(incomplete, ErrIncomplete)) {
		return Result{}, incomplete
	}

	if err := copyObjects(ctx, from, to); err != nil {
		return Result{}, err
	}
	if err := copyEntries(ctx, from, to); err != nil {
		return Result{}, err
	}

	// Mark the source before the destination loses its mark, so that no log can ever sign on both.
	if move {
		if err := from.write(ctx, append([]byte(store.MarkMoved), from.head.Bytes()...), from.head.Size, nil); err != nil {
			return Result{}, fmt.Errorf("marking the source: %w", err)
		}
	}
	if err := to.write(ctx, from.head.Bytes(), from.head.Size, nil); err != nil {
		return Result{}, err
	}
	return Result{Copied: from.head.Size - to.head.Size, Size: from.head.Size}, incomplete
}

func checkSides(from, to *side, move bool) error {
	switch {
	case from.stored == nil:
		return errors.New("the source holds no log")
	case from.mark == store.MarkCopying:
		return errors.New("the source is itself an unfinished copy")
	case move && from.mark == store.MarkMoved && to.mark != store.MarkCopying && (to.mark != "" || to.head != from.head):
		return errors.New("the log has already moved out of the source")
	case move && from.mark == "" && to.mark == "" && bytes.Equal(from.stored, to.stored):
		return errors.New("the destination holds this very log already: it is the source, or a copy of it")
	case !move && to.mark == store.MarkMoved:
		return errors.New("the log has moved out of the destination; name its present store with --store")
	case to.head.Size > from.head.Size:
		return fmt.Errorf("the source has %d entries and the destination %d, so there is nothing to copy", from.head.Size, to.head.Size)
	}
	return nil
}

// requiredHeads returns j.Signed and the heads that either store has noted.
func (j Job) requiredHeads(ctx context.Context) ([]proof.SignedHead, error) {
	required := append([]proof.SignedHead{}, j.Signed...)
	for _, s := range []store.Store{j.From, j.To} {
		keys, err := s.Keys(ctx, store.ClaimPrefix)
		if err != nil {
			return nil, err
		}
		for _, key := range keys {
			b, err := s.Get(ctx, key)
			if err != nil {
				return nil, err
			}
			head, err := j.parse(b)
			if errors.Is(err, proof.ErrUnknownLog) {
				continue
			} else if err != nil {
				return nil, fmt.Errorf("the stored object %s is damaged: %w", key, err)
			}
			required = append(required, head)
		}
	}
	return required, nil
}

// copyObjects copies those that the destination lacks, and checks blobs against their names.
func copyObjects(ctx context.Context, from, to store.Store) error {
	keys, err := from.Keys(ctx, "")
	if err != nil {
		return err
	}
	for _, key := range keys {
		_, err := to.Get(ctx, key)
		if errors.Is(err, store.ErrNotFound) {
			err = store.CopyObject(ctx, from, to, key)
		}
		// A running log may have deleted it since the listing, which it does only to what no entry needs.
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return fmt.Errorf("copying %s: %w", key, err)
		}
	}
	return nil
}

// copyEntries copies the entries that the destination lacks, and leaves its old head marked as an
// unfinished copy. An interrupted run may have left entries beyond that head. Those are compared
// with the source's and not written again.
func copyEntries(ctx context.Context, from, to *side) error {
	_, old := store.SplitMark(to.stored)
	marked := append([]byte(store.MarkCopying), old...)
	if err := to.write(ctx, marked, to.head.Size, nil); err != nil {
		return err
	}
	return from.eachPage(ctx, "copying entries", to.head.Size, from.head.Size, func(start uint64, records [][]byte) error {
		present, err := to.Entries(ctx, start, len(records))
		if err != nil {
			return err
		}
		for i, record := range present {
			if !bytes.Equal(record, records[i]) {
				return fmt.Errorf("the destination holds another entry %d, from an unfinished copy; start again from the backup", start+uint64(i))
			}
		}
		return to.write(ctx, marked, start+uint64(len(present)), records[len(present):])
	})
}
