package verifier

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A policy decides whether checked staples are enough at a given time. It verifies no signature
// and reports to nobody, so it is cheap to ask before every request.
type policy struct {
	minLogs         int
	maxAge          time.Duration
	clockTolerance  time.Duration
	requirePresence bool
	revoked         []*revocations // one for each log, if they are polled
}

func newPolicy(cfg Config, revoked []*revocations) *policy {
	return &policy{
		minLogs:         cfg.MinLogs,
		maxAge:          cfg.MaxAge,
		clockTolerance:  cfg.ClockTolerance,
		requirePresence: cfg.RequirePresence,
		revoked:         revoked,
	}
}

// judge returns until when the proofs meet the policy, or why they do not.
// Acceptance does not allocate.
func (p *policy) judge(proofs *peerProofs, now time.Time) (time.Time, error) {
	if proofs.err != nil {
		return time.Time{}, fmt.Errorf("ctstaple: %w", proofs.err)
	}
	if log := p.revokedBy(proofs); log != nil {
		return time.Time{}, fmt.Errorf("ctstaple: %w", revokedAt(log))
	}

	best := make([]*checkedStaple, 0, x509ext.MaxStaples) // the freshest good staple of each log
	for i := range proofs.staples {
		s := &proofs.staples[i]
		if p.judgeStaple(s, now) != nil {
			continue
		}
		if j := slices.IndexFunc(best, func(b *checkedStaple) bool { return b.Log == s.Log }); j < 0 {
			best = append(best, s)
		} else if s.ValidUntil.After(best[j].ValidUntil) {
			best[j] = s
		}
	}

	if len(best) < p.minLogs {
		return time.Time{}, fmt.Errorf("ctstaple: %w", shortfall(p.describe(proofs, now), len(best), p.minLogs))
	}
	slices.SortFunc(best, func(a, b *checkedStaple) int { return b.ValidUntil.Compare(a.ValidUntil) })
	return best[p.minLogs-1].ValidUntil, nil
}

func (p *policy) judgeStaple(s *checkedStaple, now time.Time) error {
	if s.Err != nil {
		return s.Err
	}
	if err := s.Head.CheckFresh(now, p.maxAge, p.clockTolerance); err != nil {
		return advise(fmt.Errorf("log %s: %w", s.Log.URL(), err))
	}
	if p.requirePresence && s.PresenceSize == 0 {
		return fmt.Errorf("log %s: %w (the peer must turn compact staples off)", s.Log.URL(), ErrNoPresence)
	}
	return nil
}

// revokedBy returns a log that has said that the certificate is revoked. One is enough, whatever
// the others say: they may not have heard yet.
func (p *policy) revokedBy(proofs *peerProofs) *proof.Log {
	for i := range proofs.staples {
		if proofs.staples[i].revoked {
			return proofs.staples[i].Log
		}
	}
	for _, r := range p.revoked {
		if r.has(proofs.id) {
			return r.log
		}
	}
	return nil
}

// describe returns the staples for a [Verdict], each with the reason why it does not count, if any.
func (p *policy) describe(proofs *peerProofs, now time.Time) []Staple {
	var staples []Staple
	for i := range proofs.staples {
		s := proofs.staples[i].Staple
		s.Err = p.judgeStaple(&proofs.staples[i], now)
		staples = append(staples, s)
	}
	return staples
}

// shortfall explains a refusal where staples from need logs are required, and those of only good
// logs count.
func shortfall(staples []Staple, good, need int) error {
	// A peer may staple for clients that trust other logs. So an unknown log is given as the
	// reason only if all of the staples are from unknown logs.
	trusted := slices.ContainsFunc(staples, func(s Staple) bool { return !errors.Is(s.Err, ErrUnknownLog) })
	var err error
	if need > 1 {
		err = fmt.Errorf("%w: %d of the %d required (the peer must staple from more of the logs trusted here)", ErrTooFewLogs, good, need)
	}
	for _, s := range staples {
		switch {
		case s.Err == nil || trusted && errors.Is(s.Err, ErrUnknownLog):
		case err == nil:
			err = s.Err
		default:
			err = fmt.Errorf("%w; %w", err, s.Err)
		}
	}
	return err
}
