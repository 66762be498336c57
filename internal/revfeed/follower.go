// Package revfeed follows one log's revocations, for a verifier.
//
// A [Follower] answers two questions from memory. [Follower.Revoked] ends a certificate's life
// before its staple does. [Follower.Vouch] prolongs it past its staple, for as long as the log's
// signed feed arrives with no gap and does not name it.
package revfeed

import (
	"context"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// A Config describes a Follower. Only Log is required.
type Config struct {
	Log *proof.Log

	// Interval, if positive, is how often to ask the log. Otherwise a request always waits at the
	// log, which answers it as soon as there is news.
	Interval time.Duration

	// Keep is the longest that a staple of any trusted log stays fresh. The Follower starts that
	// far back, and remembers a revocation for that long plus Log's validity. It is at least
	// Log's validity.
	Keep time.Duration

	// MaxAge is how long the log's word counts. The default, and the upper limit, is its validity.
	MaxAge time.Duration

	// ClockTolerance is how far in the future the log's word may be dated.
	ClockTolerance time.Duration

	// News is called after each answer of the log, with the certificates that Revoked now reports
	// and did not before. If there are none, Vouch may still reach further than it did. Run makes
	// the calls, one at a time and with no lock held, and forgets nothing until they return.
	News func(revoked []proof.CertID)

	// Report is told why the log cannot be followed, or that it has stopped signing. Run calls it.
	Report func(error)

	HTTPClient *http.Client     // the default is http.DefaultClient
	Now        func() time.Time // the default is time.Now; pauses and timeouts take real time
}

func (cfg *Config) setDefaults() {
	validFor := cfg.Log.ValidFor()
	cfg.Keep = max(cfg.Keep, validFor)
	if cfg.MaxAge <= 0 || cfg.MaxAge > validFor {
		cfg.MaxAge = validFor
	}
	if cfg.News == nil {
		cfg.News = func([]proof.CertID) {}
	}
	if cfg.Report == nil {
		cfg.Report = func(error) {}
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
}

// A Follower knows what one log has revoked lately. It is safe for concurrent use, and its
// answers do not allocate.
type Follower struct {
	cfg    Config
	memory *memory
}

// New returns a Follower that knows nothing until it is [Follower.Run].
func New(cfg Config) *Follower {
	cfg.setDefaults()
	// The second validity is time for another log to hear of a revocation, and stop proving the certificate.
	return &Follower{cfg: cfg, memory: &memory{retention: cfg.Keep + cfg.Log.ValidFor(), limit: maxRemembered}}
}

// Run follows the log until ctx ends. Call it once. What it has heard stays known afterwards.
func (f *Follower) Run(ctx context.Context) { newPoller(f.cfg, f.memory).run(ctx) }

// Log returns the log that f follows.
func (f *Follower) Log() *proof.Log { return f.cfg.Log }

// Revoked reports whether the log is known to have revoked id.
func (f *Follower) Revoked(id proof.CertID) bool { return f.memory.has(id) }

// Vouch carries a proof forward. Given that the log showed id to be current under a head dated
// since, it returns the latest time asOf at which the log had still not revoked id, and until when
// that may be relied on. It is not ok if id is revoked, if the feed does not run unbroken from
// since, or if until has passed. The certificate's own expiry is the caller's to check.
//
// Old revocations are forgotten, and Vouch does not answer across what it forgot. So for a
// connection that lasts, keep asOf and pass it as since the next time.
//
// A log that has no feed never vouches: its list does not say how far back it reaches.
func (f *Follower) Vouch(id proof.CertID, since time.Time) (asOf, until time.Time, ok bool) {
	asOf, ok = f.memory.unrevokedThrough(id, since)
	until = asOf.Add(f.cfg.MaxAge)
	now := f.cfg.Now()
	if !ok || now.After(until) || asOf.After(now.Add(f.cfg.ClockTolerance)) {
		return time.Time{}, time.Time{}, false
	}
	return asOf, until, true
}
