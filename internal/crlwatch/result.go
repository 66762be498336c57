package crlwatch

import (
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// A result is what became of one list.
type result struct {
	list    *crl.List // nil if it cannot be parsed
	kept    *keptList // nil if it is not verified
	revoked int
	err     error
}

func (r *result) isReplay() bool {
	_, isReplay := errors.AsType[replayError](r.err)
	return isReplay
}

// results are those of the lists of one file or response.
type results []*result

// An unmetError refuses a list whose signer the log does not know, but may yet meet.
type unmetError struct {
	refusal error
	known   int // how many certificates of that name the log had
}

func (e *unmetError) Error() string { return e.refusal.Error() }
func (e *unmetError) Unwrap() error { return e.refusal }

// A replayError refuses a list that is older than a kept one.
type replayError struct{ refusal error }

func (e replayError) Error() string { return e.refusal.Error() }
func (e replayError) Unwrap() error { return e.refusal }

// failure sums up the lists that were not applied, or returns nil.
func (all results) failure() error {
	if len(all) == 1 {
		return all[0].err
	}
	var refused, replayed []error
	taken := 0
	for _, one := range all {
		switch {
		case one.err == nil:
			taken++
		case refusal.CodeOf(one.err) == "":
			return one.err
		case one.isReplay():
			replayed = append(replayed, one.err)
		default:
			refused = append(refused, one.err)
		}
	}

	// A file that a CA appends to has its earlier lists as well, and that is no fault.
	if len(replayed) == len(all) {
		refused = replayed
	}
	if len(refused) == 0 {
		return nil
	}
	return &refusal.Error{
		Code:    refusal.CodeOf(refused[0]),
		Message: fmt.Sprintf("%d of %d CRLs are not applied; the first: %v", len(refused), len(all), refused[0]),
		Taken:   taken,
	}
}

// nextUpdate returns when the first of the lists that are fresh goes stale, or zero.
func (all results) nextUpdate(now time.Time) (first time.Time) {
	for _, one := range all {
		if one.list != nil && one.list.NextUpdate.After(now) && (first.IsZero() || one.list.NextUpdate.Before(first)) {
			first = one.list.NextUpdate
		}
	}
	return first
}
