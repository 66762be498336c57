package evidence

import (
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/proof"
)

// A check returns what the log is shown to have done, or why nothing is shown.
type check func(*signedFile) (string, error)

func (k Kind) check() check {
	return map[Kind]check{
		ConflictingHeads:   (*signedFile).conflictingHeads,
		Fork:               (*signedFile).fork,
		BadHead:            (*signedFile).badHead,
		BadEntry:           (*signedFile).badEntry,
		BlockedKey:         (*signedFile).blockedKey,
		SwappedCertificate: (*signedFile).swappedCertificate,
		HiddenCertificate:  (*signedFile).hiddenCertificate,
		NoAuthority:        (*signedFile).noAuthority,
		ForgedCurrency:     (*signedFile).forgedCurrency,
		ForgedAbsence:      (*signedFile).forgedAbsence,
		BrokenSCT:          (*signedFile).brokenSCT,
	}[k]
}

// A signedFile is a File whose heads are signed by the log and whose leaves are under its head.
type signedFile struct {
	File
	log         *proof.Log
	head, other *proof.Head       // other is head if the file has no other
	paths       []proof.Inclusion // of the leaves
}

// Verify returns, in a sentence, what f shows log to have done. Any error wraps ErrNotShown, and
// also [proof.ErrUnknownLog] if the file is about another log.
func (f File) Verify(log *proof.Log) (finding string, err error) {
	x, err := f.authenticate(log)
	if err == nil {
		finding, err = f.Kind.check()(x)
	}
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNotShown, err)
	}
	return finding, nil
}

func (f File) authenticate(log *proof.Log) (*signedFile, error) {
	if f.Kind.check() == nil || len(f.Leaves) > maxLeaves {
		return nil, errors.New("it is of an unknown kind, or has too many leaves")
	}
	head, err := replay.VerifyHead(log, f.Head)
	if err != nil {
		return nil, err
	}

	x := &signedFile{File: f, log: log, head: head, other: head}
	if f.Other != nil {
		x.other, err = replay.VerifyHead(log, f.Other)
		if err != nil {
			return nil, err
		}
	}
	for _, leaf := range f.Leaves {
		path, err := leaf.Verify(head)
		if err != nil {
			return nil, err
		}
		x.paths = append(x.paths, path)
	}
	return x, nil
}

// shown is the result of a check that has found a breach.
func shown(breach error) (string, error) { return breach.Error(), nil }
