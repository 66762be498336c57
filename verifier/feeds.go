package verifier

import (
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/revfeed"
	"github.com/ctstaple/ctstaple/proof"
)

// feeds follow the revocations of each log. There are none unless the user opted in.
type feeds []*revfeed.Follower

// newFeeds returns followers that call news after each answer of a log. The caller runs them.
func newFeeds(cfg Config, news func(revoked []proof.CertID)) feeds {
	if !cfg.FollowRevocations && cfg.PollRevocations == 0 {
		return nil
	}
	interval := cfg.PollRevocations
	if cfg.FollowRevocations {
		interval = 0
	}
	// A revocation at one log must outlast the staples of every other.
	var keep time.Duration
	for _, log := range cfg.Logs {
		keep = max(keep, log.ValidFor()+cfg.ClockTolerance)
	}

	var followers feeds
	for _, log := range cfg.Logs {
		report := func(err error) {
			// The cause stays text, so that errors.Is cannot take this for a refusal.
			cfg.Report(Failure{Err: fmt.Errorf("ctstaple: %w of log %s: %s", ErrRevocationList, log.URL(), err.Error())})
		}
		followers = append(followers, revfeed.New(revfeed.Config{
			Log: log, Interval: interval, Keep: keep, MaxAge: cfg.MaxAge, ClockTolerance: cfg.ClockTolerance,
			News: news, Report: report, HTTPClient: cfg.HTTPClient, Now: cfg.Now,
		}))
	}
	return followers
}

// revokedBy returns a log that is known to have revoked id, or nil.
func (f feeds) revokedBy(id proof.CertID) *proof.Log {
	for _, follower := range f {
		if follower.Revoked(id) {
			return follower.Log()
		}
	}
	return nil
}

// prolong returns until when the feed of a valid staple's log shows that it still holds, or zero.
// This is the only place where a log's bare word counts for a certificate.
func (f feeds) prolong(id proof.CertID, s *checkedStaple) time.Time {
	for _, follower := range f {
		if follower.Log() != s.Log {
			continue
		}
		since := s.currentAt.Load()
		asOf, until, ok := follower.Vouch(id, time.UnixMilli(since))
		if ok {
			s.currentAt.CompareAndSwap(since, asOf.UnixMilli())
			return until
		}
		// What the feed has shown still holds while it is read anew, as it is after a gap.
		if gained := time.UnixMilli(since).Sub(s.Head.Time()); gained > 0 {
			return s.ValidUntil.Add(gained)
		}
	}
	return time.Time{}
}
