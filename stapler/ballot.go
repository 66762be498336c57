package stapler

import (
	"cmp"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
)

// A ballot is what one committee has said about one certificate.
type ballot struct {
	cosigned stapling.Cosigned // verified, and replaced only by a later one
	saved    *logclient.Proofs // those of the latest cosigned that is known to be in storage

	asked    *logclient.Proofs // the last that the committee was asked to cosign; nil if that is to be repeated
	askedAt  time.Time         // by the real clock
	answered *logclient.Proofs // the last for which it has said yes or no
	err      error             // why it said no

	vetoes []veto // at most one for each member; the slice is replaced, and never changed
	lapsed bool   // the operator has been told that there is no valid cosigned staple
}

// A veto is one member's standing refusal.
type veto struct {
	member int // in the committee
	code   refusal.Code
	reason string
}

func (b *ballot) adopt(c stapling.Cosigned) {
	if stapling.Supersedes(c.Proofs, b.cosigned.Proofs) {
		b.cosigned = c
	}
}

// answer records the committee's word on p.
func (b *ballot) answer(p *logclient.Proofs, outcome cosigning.CertOutcome) {
	if outcome.Cosignature != nil {
		b.adopt(stapling.Cosigned{Proofs: p, Cosignature: *outcome.Cosignature})
	}
	if b.answered == nil || !stapling.Supersedes(b.answered, p) {
		b.answered = p
		b.err = outcome.Err
	}
}

// updateVetoes returns the vetoes that are new. One stands until its member answers without it.
func (b *ballot) updateVetoes(refusals []cosigning.Refusal, members []cosigning.MemberOutcome) (news []veto) {
	var standing []veto
	for i, m := range members {
		was := slices.IndexFunc(b.vetoes, func(v veto) bool { return v.member == i })
		is := slices.IndexFunc(refusals, func(r cosigning.Refusal) bool { return r.Member == m.Member })
		switch {
		case is >= 0:
			v := veto{member: i, code: refusals[is].Code, reason: refusals[is].Reason}
			standing = append(standing, v)
			if was < 0 || b.vetoes[was].code != v.code {
				news = append(news, v)
			}
		case was >= 0 && m.State() != cosigning.Answered:
			standing = append(standing, b.vetoes[was])
		}
	}
	b.vetoes = standing
	return news
}

func (b *ballot) status(committee *committeeState) Cosignature {
	status := Cosignature{Committee: committee.identity, Err: cmp.Or(committee.failure(), b.err)}
	if p := b.cosigned.Proofs; p != nil {
		status.Signed = p.Head.Time()
		status.Expiry = p.Head.Expiry(0)
		status.Signers, _ = committee.identity.Signers(b.cosigned.Cosignature) // it has been verified
	}
	for _, v := range b.vetoes {
		status.Vetoes = append(status.Vetoes, Veto{Member: committee.identity.Members()[v.member], Code: string(v.code), Reason: v.reason})
	}
	return status
}

func (c *cert) ballot(committee int) ballot {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.facts.ballots[committee]
}
