package judge

import (
	"context"
	"fmt"
	"strconv"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// An entryJudge replays a log's entries, and turns each fault into evidence if it can.
type entryJudge struct {
	history  *follow.History
	blobs    replay.Blobs
	accuser  *accuser
	replayer *replay.Replayer
	cache    *cacheKeeper
	saved    *state.Replay
}

func (j *entryJudge) replayed() *replay.Replayer { return j.replayer }

// halted returns the fault that the replay cannot pass, or "" if there is none.
func (j *entryJudge) halted() string { return j.saved.Halted }

// replayPage stages the next entries with their alerts. After an error none of the entries is staged.
func (j *entryJudge) replayPage(ctx context.Context, page *replay.CheckedPage) error {
	faults, err := j.replayer.Apply(page)
	if err != nil {
		return err
	}
	err = j.history.Extend(page.Page, func() error {
		for _, fault := range faults {
			if err := j.report(ctx, fault); err != nil {
				return err
			}
		}
		return j.cache.err()
	})
	if err != nil {
		return err
	}

	j.saved.Applied = j.replayer.Size()
	if j.saved.Applied < j.history.Stored() {
		j.saved.Halted = faults[len(faults)-1].Error()
	}
	return nil
}

// checkExpiries reports a certificate that is overdue under a head of exactly the entries replayed.
func (j *entryJudge) checkExpiries(head *proof.Head) error {
	fault, err := j.replayer.CheckExpiries(head.Signed())
	if fault == nil {
		return err
	}
	key := fmt.Sprint("overdue/", fault.Index)
	if j.accuser.alerts.Raised(key) {
		return nil
	}
	if err := j.cache.vouch(); err != nil {
		return err
	}
	j.accuser.suspect(key, fault.Error())
	return nil
}

// report raises the alert for a fault in a stored entry, with evidence if there can be any. An error
// means that the cache must first be built again.
func (j *entryJudge) report(ctx context.Context, fault *replay.Fault) error {
	subject := strconv.FormatUint(fault.Index, 10)
	candidates, unproved := j.candidates(ctx, fault)
	for _, f := range candidates {
		f.Head = j.history.Head().Signed().Bytes()
		if finding := j.accuser.accuse(subject, f); finding != "" {
			return nil
		}
	}

	err := j.cache.err()
	if restsOnCache := fault.Rule == replay.RuleState || fault.Rule == replay.RuleBlockedKey; restsOnCache {
		err = j.cache.vouch()
	}
	if err != nil {
		return err
	}

	what := fault.Error()
	if unproved != nil {
		what += fmt.Sprintf(" (%v)", unproved)
	}
	j.accuser.suspect(fmt.Sprintf("entry/%s/%d", subject, fault.Rule), what)
	return nil
}

// candidates returns the files that might prove a fault. An error says why there are no more.
func (j *entryJudge) candidates(ctx context.Context, fault *replay.Fault) ([]evidence.File, error) {
	leaves, err := j.history.Prove(ctx, fault.Index)
	if err != nil {
		return nil, err
	}

	e, _ := replay.Parse(fault.Index, leaves[0].Leaf)
	switch {
	case e.Leaf == nil: // a malformed leaf is its own proof
		return []evidence.File{{Kind: evidence.BadEntry, Leaves: leaves}}, nil
	case fault.Rule == replay.RuleAuthority:
		blobs, err := j.authorityBlobs(ctx, e)
		return []evidence.File{{Kind: evidence.NoAuthority, Leaves: leaves, Blobs: blobs}}, err
	case fault.Index == 0 && fault.Rule != replay.RuleChain:
		return []evidence.File{{Kind: evidence.BadEntry, Leaves: leaves, Updates: j.replayer.ProveUpdates(e)}}, nil
	}

	var files []evidence.File
	for _, p := range j.pairings(ctx, fault, e) {
		if p.other >= fault.Index {
			continue
		}
		pair, err := j.history.Prove(ctx, p.other, fault.Index)
		if err != nil {
			return files, err
		}
		files = append(files, evidence.File{Kind: p.kind, Leaves: pair, Updates: p.updates})
	}
	return files, nil
}

// A pairing is a kind of evidence that a faulty entry may give together with another entry.
type pairing struct {
	kind    evidence.Kind
	other   uint64
	updates [][]byte
}

func (j *entryJudge) pairings(ctx context.Context, fault *replay.Fault, e replay.Entry) (pairings []pairing) {
	if fault.Rule == replay.RuleBlockedKey {
		if other, err := j.history.Entry(ctx, fault.Other); err == nil {
			update := j.replayer.Search().ProveUpdate(other.Keys()[0])
			pairings = append(pairings, pairing{kind: evidence.BlockedKey, other: fault.Other, updates: [][]byte{update}})
		}
	}
	// The other faults that come here stop the replay just before the entry, as ProveUpdates needs.
	if fault.Rule != replay.RuleChain {
		pairings = append(pairings, pairing{kind: evidence.BadEntry, other: fault.Index - 1, updates: j.replayer.ProveUpdates(e)})
	}
	if status, first, err := j.replayer.Status(e.ID); err == nil && status != proof.Unknown {
		pairings = append(pairings, pairing{kind: evidence.SwappedCertificate, other: first})
	}
	return pairings
}

// authorityBlobs fetches the authority of e, and the CRL that it names, if any.
func (j *entryJudge) authorityBlobs(ctx context.Context, e replay.Entry) ([][]byte, error) {
	encoded, err := j.blobs.Read(ctx, e.Authority, crl.MaxAuthority)
	if err != nil {
		return nil, err
	}
	authority, _ := entry.ParseAuthority(encoded)
	if authority.CRL == nil {
		return [][]byte{encoded}, nil
	}
	list, err := j.blobs.Read(ctx, authority.CRL.Digest, crl.MaxSize)
	return [][]byte{encoded, list}, err
}
