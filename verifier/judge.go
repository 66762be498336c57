package verifier

import (
	"context"
	"errors"
	"time"
)

// A ruling is the policy's answer on one peer at one time.
type ruling struct {
	evidence
	until time.Time // zero after a refusal
	err   error
}

// mayChange reports whether a newer proof could turn a refusal into an acceptance.
func (r ruling) mayChange() bool {
	return r.err != nil && r.shown.identified() && !errors.Is(r.err, ErrRevoked) && !errors.Is(r.err, ErrExpired)
}

// A judge puts a peer's evidence before the policy: what the peer showed, and with Config.Fetch
// what the logs say of it.
type judge struct {
	policy  *policy
	fetcher *fetcher // nil unless the user opted in
	now     func() time.Time
}

// fromMemory rules on what is known already. It never waits.
func (j *judge) fromMemory(e evidence) ruling {
	now := j.now()
	record := j.fetcher.lookup(e.shown)
	if record == nil {
		return j.rule(e, now)
	}

	// A peer whose own staples are enough must not keep the verifier asking about it.
	if !record.proofs.anyRevoked() && e.shown.anyValid() {
		if r := j.rule(e, now); !r.mayChange() {
			return r
		}
	}
	j.fetcher.use(record, now)
	e.fetched = record.proofs
	return j.rule(e, now)
}

// decide rules on a peer, and asks the logs first if what is known is not enough.
func (j *judge) decide(ctx context.Context, p peer, e evidence) ruling {
	return j.appeal(ctx, p, j.fromMemory(e))
}

// appeal asks the logs about a peer that r refuses, if that is allowed and could help.
func (j *judge) appeal(ctx context.Context, p peer, r ruling) ruling {
	if j.fetcher == nil || !r.mayChange() {
		return r
	}
	fetched, err := j.fetcher.fetch(ctx, newSubject(p, r.shown))
	if err != nil {
		r.err = also(r.err, err)
		return r
	}
	r.fetched = fetched
	return j.rule(r.evidence, j.now())
}

func (j *judge) rule(e evidence, now time.Time) ruling {
	until, err := j.policy.judge(e, now)
	return ruling{evidence: e, until: until, err: err}
}
