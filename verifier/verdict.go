package verifier

import (
	"crypto/tls"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A Verdict is the detail of a decision on one connection.
type Verdict struct {
	// ID is the peer's certificate. It is zero if there are no staples.
	ID proof.CertID

	// ValidUntil is the last moment at which enough of the staples are fresh. It is zero after
	// a refusal.
	ValidUntil time.Time

	// Staples are all that the peer sent, good or not.
	Staples []Staple
}

// A Staple is what was found out about one staple.
type Staple struct {
	Carrier      x509ext.Carrier
	Size         int         // in bytes, without the carrier
	PresenceSize int         // the part of Size that is the proof of presence; zero if compact
	Log          *proof.Log  // nil if it is not a trusted log's
	Head         *proof.Head // nil unless Log signed it
	ValidUntil   time.Time   // when Head passes the maximum age
	Err          error       // nil if the staple counts
}

// Check judges a connection's proofs as of now. The error is the one that the hooks would refuse
// it with, and the Verdict is filled in as far as possible either way. Check does not apply Hosts
// or ReportOnly, and does not call Report.
//
// A connection outlives its proof. Whoever holds one for long should replace it by
// [Verdict.ValidUntil], or call Check before each use, which also notices revocations.
func (v *Verifier) Check(cs tls.ConnectionState) (Verdict, error) {
	now := v.cfg.Now()
	e, _ := v.examineConnection(&cs, now)
	until, err := v.judge(e, now)
	return Verdict{e.id, until, v.describe(e, now)}, err
}

// judge applies the policy to e, and returns until when it is met. Acceptance does not allocate.
func (v *Verifier) judge(e *evidence, now time.Time) (time.Time, error) {
	if e.err != nil {
		return time.Time{}, fmt.Errorf("ctstaple: %w", e.err)
	}
	if log := v.revoker(e); log != nil {
		return time.Time{}, fmt.Errorf("ctstaple: %w", revokedAt(log))
	}
	best := make([]*checked, 0, x509ext.MaxStaples) // the freshest good staple of each log
	for i := range e.staples {
		s := &e.staples[i]
		if v.judgeStaple(s, now) != nil {
			continue
		}
		if j := slices.IndexFunc(best, func(b *checked) bool { return b.Log == s.Log }); j < 0 {
			best = append(best, s)
		} else if s.ValidUntil.After(best[j].ValidUntil) {
			best[j] = s
		}
	}
	if len(best) < v.cfg.MinLogs {
		return time.Time{}, fmt.Errorf("ctstaple: %w", shortfall(v.describe(e, now), len(best), v.cfg.MinLogs))
	}
	slices.SortFunc(best, func(a, b *checked) int { return b.ValidUntil.Compare(a.ValidUntil) })
	return best[v.cfg.MinLogs-1].ValidUntil, nil
}

func (v *Verifier) judgeStaple(s *checked, now time.Time) error {
	if s.Err != nil {
		return s.Err
	}
	if err := s.Head.CheckFresh(now, v.cfg.MaxAge, v.cfg.ClockTolerance); err != nil {
		return advise(fmt.Errorf("log %s: %w", s.Log.URL(), err))
	}
	if v.cfg.RequirePresence && s.PresenceSize == 0 {
		return fmt.Errorf("log %s: %w (the peer must turn compact staples off)", s.Log.URL(), ErrNoPresence)
	}
	return nil
}

// revoker returns a log that has said that the certificate is revoked. One is enough, whatever
// the others say: they may not have heard yet.
func (v *Verifier) revoker(e *evidence) *proof.Log {
	for i := range e.staples {
		if e.staples[i].revoked {
			return e.staples[i].Log
		}
	}
	for _, r := range v.revoked {
		if r.has(e.id) {
			return r.log
		}
	}
	return nil
}

func (v *Verifier) describe(e *evidence, now time.Time) []Staple {
	var staples []Staple
	for i := range e.staples {
		s := e.staples[i].Staple
		s.Err = v.judgeStaple(&e.staples[i], now)
		staples = append(staples, s)
	}
	return staples
}
