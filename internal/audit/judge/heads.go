package judge

import (
	"context"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/proof"
)

// A headJudge checks that all of a log's heads are of one history.
type headJudge struct {
	log     *proof.Log
	client  *follow.Client
	history *follow.History
	accuser *accuser
}

// lookup fetches a listing, and observes the head that comes with it.
func (j *headJudge) lookup(ctx context.Context, q proof.Query) (*proof.Head, []byte, error) {
	out, err := j.client.Lookup(ctx, q)
	if err != nil {
		return nil, nil, err
	}
	head, err := j.observe(ctx, out.Head)
	return head, out.Listing, err
}

// observe checks a head that the log answered with, and moves the history on to it if it is the
// latest. A replica's older head is fine, as long as it is of the same history.
func (j *headJudge) observe(ctx context.Context, encoded []byte) (*proof.Head, error) {
	head, err := replay.VerifyHead(j.log, encoded)
	if err != nil {
		return nil, err
	}
	latest := j.history.Head()
	if latest == nil {
		j.history.Advance(head, nil)
		return head, nil
	}

	if err := j.compare(ctx, head); err != nil {
		return nil, err
	}
	switch {
	case head.Size() > latest.Size():
		links, err := j.checkExtends(ctx, head)
		if err != nil {
			return nil, err
		}
		j.history.Advance(head, links)
	case head.Time().After(latest.Time()):
		j.history.Advance(head, nil)
	}
	return head, nil
}

// compare checks a head against the latest, as far as the history reaches.
func (j *headJudge) compare(ctx context.Context, head *proof.Head) error {
	latest := j.history.Head()
	if err := j.try(evidence.ConflictingHeads, latest, head, nil); err != nil {
		return err
	}
	if head.Size() >= latest.Size() {
		return nil
	}
	return j.checkAgainstEntries(ctx, head)
}

// checkAgainstEntries checks a head that is no larger than the latest against the leaf that the
// history has at that head's last index.
func (j *headJudge) checkAgainstEntries(ctx context.Context, head *proof.Head) (err error) {
	var last []evidence.Leaf
	if head.Size() > 0 {
		last, err = j.history.Prove(ctx, head.Size()-1)
		if err != nil {
			return err
		}
	}

	latest := j.history.Head()
	if err := j.try(evidence.Fork, latest, head, last); err != nil {
		return err
	}
	return j.try(evidence.BadHead, latest, head, last)
}

// checkExtends has the log show that a larger head continues the latest. It asks for an audit
// path, not a proof of extension: the path shows the same, and is evidence if it shows otherwise.
func (j *headJudge) checkExtends(ctx context.Context, larger *proof.Head) (links []evidence.Leaf, err error) {
	latest := j.history.Head()
	if latest.Size() == 0 {
		return nil, nil
	}
	links, err = j.history.FetchLinks(ctx, larger)
	if err != nil {
		return nil, fmt.Errorf("the head of size %d is not shown to extend that of size %d: %w", larger.Size(), latest.Size(), err)
	}
	return links, j.try(evidence.Fork, larger, latest, links[:1])
}

// try returns ErrMisbehaved if two heads, with leaves under the first, are evidence of that kind.
// It raises only one alert of each kind, since a log that has forked signs a bad head every few seconds.
func (j *headJudge) try(kind evidence.Kind, head, disputed *proof.Head, leaves []evidence.Leaf) error {
	f := evidence.File{Kind: kind, Head: head.Signed().Bytes(), Other: disputed.Signed().Bytes(), Leaves: leaves}
	if finding := j.accuser.accuse("", f); finding != "" {
		return fmt.Errorf("%w: %s", ErrMisbehaved, finding)
	}
	return nil
}
