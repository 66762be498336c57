// Package transfer copies a log between stores: to move it, or to give back what a restore lost.
// It signs nothing, and writes nothing until it has checked the result against a signed head.
package transfer

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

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
}

// A Result says how many entries were copied, and how many the destination now holds.
type Result struct {
	Copied uint64 `json:"copied"`
	Size   uint64 `json:"size"`
}

// A side is a store with the head last read from it or written to it.
type side struct {
	store.Store
	stored []byte
	mark   string
	head   proof.SignedHead // zero if there is none
}

func (j Job) parse(b []byte) (proof.SignedHead, error) {
	head, err := proof.ParseSignedHead(b)
	if err == nil {
		_, err = j.Identity.VerifyHead(head)
	}
	return head, err
}

func (j Job) open(ctx context.Context, s store.Store, name string) (*side, error) {
	stored, err := s.Head(ctx)
	if err != nil {
		return nil, fmt.Errorf("the %s: %w", name, err)
	}
	mark, b := store.SplitMark(stored)
	opened := &side{Store: s, stored: stored, mark: mark}
	if len(b) > 0 {
		if opened.head, err = j.parse(b); err != nil {
			return nil, fmt.Errorf("the %s's head is damaged or another log's: %w", name, err)
		}
	}
	return opened, nil
}

func (s *side) write(ctx context.Context, head []byte, start uint64, entries [][]byte) error {
	err := s.Append(ctx, store.Batch{Previous: s.stored, Head: head, Start: start, Entries: entries})
	if errors.Is(err, store.ErrConflict) {
		return errors.New("a log is running on one of the stores; stop it, and try again")
	} else if err == nil {
		s.stored = head
	}
	return err
}

// Move copies the log and marks the source, so that no log runs on it again.
func (j Job) Move(ctx context.Context) (Result, error) { return j.run(ctx, true) }

// Recover adds the entries that follow the destination's own, and leaves the source as it is.
// Only those entries are read from the source, so damage to its earlier ones does no harm.
// With ErrIncomplete the entries are added all the same, and another source may have the rest.
func (j Job) Recover(ctx context.Context) (Result, error) { return j.run(ctx, false) }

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
	claims, err := j.claims(ctx)
	if err != nil {
		return Result{}, err
	}
	incomplete := checkHistory(ctx, from, to, claims)
	if incomplete != nil && (move || !errors.Is(incomplete, ErrIncomplete)) {
		return Result{}, incomplete
	}

	if err := copyObjects(ctx, from, to); err != nil {
		return Result{}, err
	}
	if err := copyEntries(ctx, from, to); err != nil {
		return Result{}, err
	}
	// The source is closed before the destination opens: at no moment could both sign.
	if move {
		if err := from.write(ctx, append([]byte(store.MarkMoved), from.head.Bytes()...), from.head.Size, nil); err != nil {
			return Result{}, fmt.Errorf("marking the source: %w", err)
		}
	}
	if err := to.write(ctx, from.head.Bytes(), from.head.Size, nil); err != nil {
		return Result{}, err
	}
	return Result{from.head.Size - to.head.Size, from.head.Size}, incomplete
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

func (j Job) claims(ctx context.Context) ([]proof.SignedHead, error) {
	claims := append([]proof.SignedHead{}, j.Signed...)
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
			if head, err := j.parse(b); err == nil {
				claims = append(claims, head)
			} else if !errors.Is(err, proof.ErrUnknownLog) {
				return nil, fmt.Errorf("the stored object %s is damaged: %w", key, err)
			}
		}
	}
	return claims, nil
}

// copyObjects copies those that the destination lacks, and checks blobs against their names.
func copyObjects(ctx context.Context, from, to store.Store) error {
	keys, err := from.Keys(ctx, "")
	if err != nil {
		return err
	}
	for _, key := range keys {
		if _, err = to.Get(ctx, key); errors.Is(err, store.ErrNotFound) {
			err = copyObject(ctx, from, to, key)
		}
		if err != nil {
			return fmt.Errorf("copying %s: %w", key, err)
		}
	}
	return nil
}

func copyObject(ctx context.Context, from, to store.Store, key string) error {
	name, isBlob := strings.CutPrefix(key, "blob/")
	if !isBlob {
		value, err := from.Get(ctx, key)
		if err != nil {
			return err
		}
		return to.Put(ctx, key, value)
	}
	digest, err := hex.DecodeString(strings.TrimSuffix(name, "/0"))
	if first := err == nil && len(digest) == 32; !first {
		return nil // a later chunk goes with the first, and without one it is litter
	}
	r, err := store.OpenBlob(ctx, from, [32]byte(digest))
	if err != nil {
		return err
	}
	return store.PutBlob(ctx, to, [32]byte(digest), r)
}

// copyEntries keeps the destination's old head behind a mark. An earlier run may have left
// entries beyond that head; those that are the same are passed over.
func copyEntries(ctx context.Context, from, to *side) error {
	_, old := store.SplitMark(to.stored)
	marked := append([]byte(store.MarkCopying), old...)
	if err := to.write(ctx, marked, to.head.Size, nil); err != nil {
		return err
	}
	return eachPage(ctx, from, "source", to.head.Size, from.head.Size, func(start uint64, records [][]byte) error {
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
