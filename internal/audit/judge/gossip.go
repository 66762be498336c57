package judge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

// maxFailures is how many statements in one poll may wait in vain for the log to answer.
const maxFailures = 3

// errNotYet means that a statement is about entries that the log has yet to show.
var errNotYet = errors.New("the log has not shown that many entries")

// A gossipJudge compares what the log has told others with the history that it has shown here.
type gossipJudge struct {
	log        *proof.Log
	history    *follow.History
	heads      *headJudge
	entries    *entryJudge
	cache      *cacheKeeper
	accuser    *accuser
	light      bool
	stallAfter time.Duration

	inbox   *Inbox
	waiting *[]state.Statement // in the checkpoint
}

// stage moves the inbox into the checkpoint, and reports whether there was anything in it. While
// the checkpoint is full the inbox stays as it is, so that senders are told to wait.
func (j *gossipJudge) stage() bool {
	size := 0
	for _, s := range *j.waiting {
		size += sizeOf(s)
	}
	if size >= maxGossipBytes {
		return false
	}

	arrived := j.inbox.take()
	*j.waiting = append(*j.waiting, arrived...)
	return len(arrived) > 0
}

// settle judges the statements that can be judged, and keeps the others.
func (j *gossipJudge) settle(ctx context.Context) (failure error) {
	j.stage()
	if j.history.Head() == nil {
		return nil
	}

	var kept, failed []state.Statement
	for _, s := range *j.waiting {
		if len(failed) == maxFailures || ctx.Err() != nil {
			kept = append(kept, s)
			continue
		}

		err := j.judge(ctx, s.File)
		switch {
		case j.cache.err() != nil: // it is judged again once the cache is sound
			kept = append(kept, s)
		case errors.Is(err, errNotYet) && j.isOverdue(s):
			j.accuser.suspect("ahead/"+s.Received.Format(time.DateOnly), fmt.Sprintf(
				"gossip brought a head or an SCT that the log signed, and the log does not show the entries for it (%x%x)", s.Other, s.Signature))
		case errors.Is(err, errNotYet):
			kept = append(kept, s)
		case err != nil && !errors.Is(err, ErrMisbehaved):
			failure = fmt.Errorf("judging gossip: %w", err)
			failed = append(failed, s)
		}
	}

	// Those that failed go last, so that they cannot block the others for good.
	*j.waiting = slices.Concat(kept, failed)
	return failure
}

// isOverdue reports whether the log has gone on signing for too long since a statement came. Only
// one dated in the future can wait that long: any other is overtaken or contradicted by the next head.
func (j *gossipJudge) isOverdue(s state.Statement) bool {
	return j.history.Head().Time().Sub(s.Received) > j.stallAfter
}

func (j *gossipJudge) judge(ctx context.Context, f evidence.File) error {
	if f.Kind == evidence.BrokenSCT {
		return j.judgeSCT(ctx, f)
	}

	head, err := replay.VerifyHead(j.log, f.Other)
	if err != nil {
		return err
	}
	if err := j.heads.compare(ctx, head); err != nil {
		return err
	}
	switch {
	case head.Size() > j.history.Head().Size():
		return errNotYet
	case f.Kind == "": // a head alone
		return nil
	}
	return j.judgeWitness(ctx, f, head.Size())
}

// judgeSCT compares the leaf that an SCT promises with the one that the log has at that index.
func (j *gossipJudge) judgeSCT(ctx context.Context, f evidence.File) error {
	promised, err := entry.ParseLeaf(f.Promised)
	if err != nil {
		return err
	}

	head := j.history.Head()
	f.Head = head.Signed().Bytes()
	if promised.Index < head.Size() {
		f.Leaves, err = j.history.Prove(ctx, promised.Index)
		if err != nil {
			return err
		}
	}

	finding := j.accuser.accuse(strconv.FormatUint(promised.Index, 10), f)
	if finding == "" && f.Leaves == nil {
		return errNotYet
	}
	return nil
}

// judgeWitness compares a witness under a head of the given size with the search tree.
func (j *gossipJudge) judgeWitness(ctx context.Context, f evidence.File, size uint64) error {
	id, err := f.ID()
	if err != nil {
		return err
	}

	f.Head = j.history.Head().Signed().Bytes()
	if facts, _ := tbs.Parse(f.TBS); facts != nil { // no entry can hold any other
		if err := j.addStatus(ctx, &f, facts.Names[0], id, size); err != nil {
			return err
		}
	}
	j.accuser.accuse(id.String(), f)
	return nil
}

// addStatus adds to f the proofs of a certificate's status when the log had size entries.
func (j *gossipJudge) addStatus(ctx context.Context, f *evidence.File, name names.Name, id proof.CertID, size uint64) error {
	head, listing, err := j.list(ctx, name, id)
	if err != nil {
		return err
	}
	if head.Size() < size {
		return errNotYet
	}
	f.Head = head.Signed().Bytes()
	f.Listing = listing

	record, err := f.Record(head, name.Key(id))
	if err != nil || !evidence.EndedSince(record, size) {
		return err
	}

	// The certificate ended after the witness was made. Only the entries tell when it began.
	status, first, err := j.entries.replayed().Status(id)
	known := status != proof.Unknown
	switch {
	case err != nil:
	case !known && j.entries.replayed().Search().Root() == head.Signed().SearchRoot:
		// To wait for the entries would end in an alert that blames the log.
		return j.cache.distrust(fmt.Errorf("its index lacks certificate %v, which the search tree has", id))
	case !known && (j.light || j.entries.halted() != ""):
		return nil
	case !known || head.Size() != j.history.Head().Size():
		return errNotYet
	case first < record.Index:
		f.Leaves, err = j.history.Prove(ctx, first)
	case first > 0:
		f.Leaves, err = j.history.Prove(ctx, first-1, first)
	}
	return err
}

// list returns the listing of one certificate, and its head. It asks the log only if the replayed
// tree is not that of the latest head.
func (j *gossipJudge) list(ctx context.Context, name names.Name, id proof.CertID) (*proof.Head, []byte, error) {
	head := j.history.Head()
	replayed := j.entries.replayed()
	if replayed.Size() == head.Size() && replayed.Search().Root() == head.Signed().SearchRoot {
		return head, replayed.Search().List(searchtree.Range{Prefix: name.Key(id)}, 1), nil
	}
	return j.heads.lookup(ctx, proof.Query{Name: name.String(), ID: id})
}
