package cosigning

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"sync"

	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/proof"
)

// A Round is the members' answers about some certificates under one head, as they come in. It is
// safe for concurrent use.
type Round struct {
	committee *proof.Committee

	mu      sync.Mutex // guards the fields below
	changed *sync.Cond
	tallies []tally // by certificate
	members []MemberOutcome
	running int // members
	open    int // tallies that are not decided
}

// A tally is the answers about one certificate. Its bitmaps have a bit for each member.
type tally struct {
	signers    uint32
	signatures []cosign.Signature
	refusals   []Refusal
	lost       uint32 // the members that have refused, or have failed before they answered
	decided    bool
}

func newRound(committee *proof.Committee, certs int) *Round {
	r := &Round{committee: committee, tallies: make([]tally, certs), open: certs}
	r.changed = sync.NewCond(&r.mu)
	for _, identity := range committee.Members() {
		r.members = append(r.members, MemberOutcome{Member: identity, Pending: true})
	}
	r.running = len(r.members)
	return r
}

// Quorum waits until each certificate has a quorum, is shown to be revoked, or can get no quorum
// any more. So no one member holds it up, unless a quorum depends on that member.
func (r *Round) Quorum() Outcome { return r.await(func() bool { return r.open == 0 }) }

// Wait waits for every member. Only then is it known which were slow, and whether a member that was
// not needed for a quorum has a veto or a revocation.
func (r *Round) Wait() Outcome { return r.await(func() bool { return r.running == 0 }) }

func (r *Round) await(done func() bool) Outcome {
	r.mu.Lock()
	defer r.mu.Unlock()
	for !done() {
		r.changed.Wait()
	}

	outcome := Outcome{Certs: make([]CertOutcome, len(r.tallies)), Members: slices.Clone(r.members)}
	for i := range r.tallies {
		outcome.Certs[i] = r.outcomeOf(&r.tallies[i])
	}
	return outcome
}

func (r *Round) note(member, cert int, a answer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	t := &r.tallies[cert]
	if a.signature != nil {
		t.signers |= 1 << member
		t.signatures = append(t.signatures, *a.signature)
		r.members[member].Signed++
	} else {
		t.lost |= 1 << member
		t.refusals = append(t.refusals, *a.refusal)
		r.members[member].Refused++
	}
	r.decide(t)
}

func (r *Round) finish(member int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.members[member].Pending = false
	r.members[member].Err = err
	r.running--
	for i := range r.tallies {
		t := &r.tallies[i]
		t.lost |= 1 << member &^ t.signers
		r.decide(t)
	}
	r.changed.Broadcast()
}

func (r *Round) decide(t *tally) {
	threshold := r.committee.Threshold()
	possible := len(r.members)-count(t.lost) >= threshold
	if t.decided || possible && len(t.signatures) < threshold && t.shown() == nil {
		return
	}
	t.decided = true
	r.open--
	if r.open == 0 {
		r.changed.Broadcast()
	}
}

func count(members uint32) int { return bits.OnesCount32(members) }

func (t *tally) shown() *Refusal {
	i := slices.IndexFunc(t.refusals, func(r Refusal) bool { return r.Shown != nil })
	if i < 0 {
		return nil
	}
	return new(t.refusals[i])
}

func (r *Round) outcomeOf(t *tally) CertOutcome {
	outcome := CertOutcome{Refusals: slices.Clone(t.refusals), Revoked: t.shown()}
	hint := r.committee.ID().Hint()
	switch {
	case outcome.Revoked != nil:
		outcome.Err = fmt.Errorf("%w: cosigner %s shows that the certificate is revoked: %v", proof.ErrNotCosigned, outcome.Revoked.Member.Name(), outcome.Revoked.Shown)
	case len(t.signatures) >= r.committee.Threshold():
		outcome.Cosignature = &proof.Cosignature{Committee: hint, Signers: t.signers, Signature: cosign.Sum(t.signatures...).Bytes()}
	default:
		outcome.Err = fmt.Errorf("%w: %d of the members of committee %v signed, and a quorum is %d (%s)",
			proof.ErrNotCosigned, len(t.signatures), hint, r.committee.Threshold(), r.excuses(t))
	}
	return outcome
}

// excuses says why each member that will not sign does not.
func (r *Round) excuses(t *tally) string {
	var all []string
	for i, m := range r.members {
		refused := slices.IndexFunc(t.refusals, func(r Refusal) bool { return r.Member == m.Member })
		switch {
		case refused >= 0:
			all = append(all, m.Member.Name()+": "+t.refusals[refused].Reason)
		case t.lost&(1<<i) != 0:
			all = append(all, fmt.Sprintf("%s: %v", m.Member.Name(), m.Err))
		}
	}
	return strings.Join(all, "; ")
}
