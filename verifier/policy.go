package verifier

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// evidence is what a peer is judged on.
type evidence struct {
	shown   *peerProofs // from its handshake
	fetched *peerProofs // from the logs; may be nil

	// open says that the connection has been made, so the logs' feeds may prolong its proofs.
	// A handshake needs proofs that are fresh themselves.
	open bool
}

// staples yields the shown staples, and then the fetched ones.
func (e evidence) staples(yield func(*checkedStaple) bool) {
	for _, proofs := range [...]*peerProofs{e.shown, e.fetched} {
		for i := 0; proofs != nil && i < len(proofs.staples); i++ {
			if !yield(&proofs.staples[i]) {
				return
			}
		}
	}
}

// A policy decides whether checked staples are enough at a given time. It verifies no signature,
// makes no request and reports to nobody, so it is cheap to ask before every request.
type policy struct {
	minLogs         int
	maxAge          time.Duration
	clockTolerance  time.Duration
	requirePresence bool
	endsAtExpiry    bool // connections are closed when their certificates expire
	feeds           feeds
}

func newPolicy(cfg Config, feeds feeds) *policy {
	return &policy{
		minLogs:         cfg.MinLogs,
		maxAge:          cfg.MaxAge,
		clockTolerance:  cfg.ClockTolerance,
		requirePresence: cfg.RequirePresence,
		endsAtExpiry:    cfg.Disconnect,
		feeds:           feeds,
	}
}

// judge returns until when the evidence meets the policy, or why it does not.
// Acceptance does not allocate.
func (p *policy) judge(e evidence, now time.Time) (time.Time, error) {
	if err := p.revocation(e); err != nil {
		return time.Time{}, fmt.Errorf("ctstaple: %w", err)
	}
	vouching := p.vouching(make([]vouch, 0, x509ext.MaxStaples), e, now)
	if len(vouching) < p.minLogs {
		return time.Time{}, fmt.Errorf("ctstaple: %w", p.shortfall(e, len(vouching), now))
	}
	slices.SortFunc(vouching, func(a, b vouch) int { return b.until.Compare(a.until) })
	until := vouching[p.minLogs-1].until
	if p.endsAtExpiry {
		until = earlier(until, e.shown.notAfter)
	}
	return until, nil
}

// A vouch is the last moment at which one log's word for a certificate counts.
type vouch struct {
	log   *proof.Log
	until time.Time
}

// vouching appends one vouch for each log that has a staple that counts.
func (p *policy) vouching(best []vouch, e evidence, now time.Time) []vouch {
	for s := range e.staples {
		until, err := p.judgeStaple(e, s, now)
		if err != nil {
			continue
		}
		if i := slices.IndexFunc(best, func(v vouch) bool { return v.log == s.Log }); i < 0 {
			best = append(best, vouch{log: s.Log, until: until})
		} else if until.After(best[i].until) {
			best[i].until = until
		}
	}
	return best
}

// judgeStaple returns until when s counts, or why it does not.
func (p *policy) judgeStaple(e evidence, s *checkedStaple, now time.Time) (time.Time, error) {
	if s.Err != nil {
		return time.Time{}, s.Err
	}

	// A feed is only the log's word, which is not enough under a committee.
	var prolonged time.Time
	if e.open && s.Committee == nil {
		// The feed is silent on a certificate that has expired, so it says nothing past that.
		prolonged = earlier(p.feeds.prolong(e.shown.id, s), e.shown.notAfter)
	}
	if now.After(prolonged) {
		if err := s.Head.CheckFresh(now, p.maxAge, p.clockTolerance); err != nil {
			return time.Time{}, advise(fmt.Errorf("log %s: %w", s.Log.URL(), err))
		}
	}
	if p.requirePresence && s.PresenceSize == 0 {
		return time.Time{}, fmt.Errorf("log %s: %w (the peer must turn compact staples off)", s.Log.URL(), ErrNoPresence)
	}
	return later(s.ValidUntil, prolonged), nil
}

// revocation returns an error if a log has said, or a cosigner has shown, that the certificate is
// revoked. One is enough, whatever the others say: they may not have heard yet.
func (p *policy) revocation(e evidence) error {
	for s := range e.staples {
		if s.revoked {
			return s.Err
		}
	}
	if !e.shown.identified() {
		return nil
	}
	if log := p.feeds.revokedBy(e.shown.id); log != nil {
		return revokedAt(log)
	}
	return nil
}

// describe returns the staples for a [Verdict], each with the reason why it does not count, if any.
func (p *policy) describe(e evidence, now time.Time) []Staple {
	var staples []Staple
	for checked := range e.staples {
		s := checked.Staple
		_, s.Err = p.judgeStaple(e, checked, now)
		staples = append(staples, s)
	}
	return staples
}

// shortfall explains a refusal where only good logs vouch.
func (p *policy) shortfall(e evidence, good int, now time.Time) error {
	staples := p.describe(e, now)
	err := e.shown.err
	if p.minLogs > 1 && len(staples) > 0 {
		const advice = "the peer must staple from more of the logs trusted here"
		err = also(fmt.Errorf("%w: %d of the %d required (%s)", ErrTooFewLogs, good, p.minLogs, advice), err)
	}

	// A peer may staple for clients that trust other logs. So an unknown log is given as the
	// reason only if all of the peer's staples are from unknown logs.
	trusted := slices.ContainsFunc(staples, func(s Staple) bool { return !s.Fetched && !errors.Is(s.Err, ErrUnknownLog) })
	for _, s := range staples {
		if s.Fetched || !trusted || !errors.Is(s.Err, ErrUnknownLog) {
			err = also(err, s.Err)
		}
	}
	return err
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
