package crlwatch

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crlfetch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// firstRetry is the pause after one failed fetch. It doubles, up to the interval.
const firstRetry = 15 * time.Second

// One URL may be named for several issuers, and what is wrong for one must not spoil it for another.
type sourceKey struct {
	url    string
	issuer string // DER
}

// A source is a URL that is being followed.
type source struct {
	url     string
	issuers chain.Chain // from the CA whose lists it should have to a root

	// Guarded by the lock of whoever follows it.
	wanted     time.Time // when a submission or a current certificate last named it
	fetch      *fetch    // nil unless one is under way
	due        time.Time
	answered   time.Time // when the last fetch ended
	confirmed  time.Time // when the last good one did
	failures   int       // in a row
	err        error
	validators crlfetch.Validators
	nextUpdate time.Time
}

// A fetch is a download under way, which everyone who needs it shares.
type fetch struct {
	start time.Time // by the system's clock
	done  chan struct{}
}

// wait reports whether the fetch ended in time.
func (f *fetch) wait(ctx context.Context, patience time.Duration) bool {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-f.done:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

// A download is what a good fetch brought.
type download struct {
	validators crlfetch.Validators
	results    results // empty if nothing has changed
}

// finish notes how a fetch ended and when the next is due. It returns the result, for metrics.
func (s *source) finish(got download, err error, started, now time.Time, interval time.Duration) string {
	s.fetch = nil
	s.answered = now
	if err != nil {
		s.failed(err, now, interval)
		return "failed"
	}
	s.succeeded(got, now, started.Add(interval))
	if len(got.results) == 0 {
		return "not_modified"
	}
	return "fetched"
}

func (s *source) addTo(health *api.CRLHealth) {
	health.URLs++
	if s.err != nil {
		health.FailingURLs++
	}
	if !s.confirmed.IsZero() && (health.OldestCheck.IsZero() || s.confirmed.Before(health.OldestCheck)) {
		health.OldestCheck = s.confirmed
	}
}

func (s *source) failed(err error, now time.Time, interval time.Duration) {
	s.err = err
	s.due = now.Add(min(interval, firstRetry<<min(s.failures, 20)))
	s.failures++
}

// succeeded schedules the next fetch for due, or for when the list goes stale if that is sooner.
func (s *source) succeeded(got download, now, due time.Time) {
	s.err = nil
	s.failures = 0
	s.confirmed = now
	s.validators = got.validators
	if len(got.results) > 0 {
		s.nextUpdate = got.results.nextUpdate(now)
	}

	s.due = due
	if s.nextUpdate.After(now) && s.nextUpdate.Before(due) {
		s.due = s.nextUpdate
	}
}

// publicError says why the last fetch failed, in words fit for anyone. The details of other
// failures tell of the log's network and storage, and stay in its logs.
func (s *source) publicError() error {
	switch {
	case s.err == nil:
		return nil
	case errors.Is(s.err, crlfetch.ErrStatus):
		// The text before the status quotes the URL that was fetched, which may have a secret in it.
		text := s.err.Error()
		return fmt.Errorf("fetching %q: %s", s.url, text[strings.LastIndex(text, crlfetch.ErrStatus.Error()):])
	case refusal.CodeOf(s.err) != "":
		return fmt.Errorf("fetching %q: %w", s.url, s.err)
	}
	for _, cause := range []error{crlfetch.ErrPrivate, crlfetch.ErrURL, crlfetch.ErrRedirects, crlfetch.ErrTooLarge, crlfetch.ErrUntrusted} {
		if errors.Is(s.err, cause) {
			return fmt.Errorf("fetching %q: %w", s.url, cause)
		}
	}
	return fmt.Errorf("fetching %q failed; the log's own logs say why", s.url)
}

// sourceSet is the sources, within their limits. No one issuer can use up the total.
type sourceSet struct {
	max, maxPerIssuer int

	byKey     map[sourceKey]*source
	perIssuer map[string]int // by the issuer's DER
}

func (set *sourceSet) get(url string, issuer *x509.Certificate) *source {
	return set.byKey[sourceKey{url: url, issuer: string(issuer.Raw)}]
}

func (set *sourceSet) hasRoom(issuer *x509.Certificate) bool {
	return len(set.byKey) < set.max && set.perIssuer[string(issuer.Raw)] < set.maxPerIssuer
}

// want notes that a URL is of use. It returns nil if the URL is new and there is no room for it.
func (set *sourceSet) want(url string, issuers chain.Chain, now time.Time) *source {
	issuer := issuers[0]
	s := set.get(url, issuer)
	if s == nil {
		if !set.hasRoom(issuer) {
			return nil
		}
		key := sourceKey{url: url, issuer: string(issuer.Raw)}
		s = &source{url: url, issuers: issuers}
		set.byKey[key] = s
		set.perIssuer[key.issuer]++
	}
	s.wanted = now
	return s
}

func (set *sourceSet) remove(key sourceKey) {
	delete(set.byKey, key)
	set.perIssuer[key.issuer]--
	if set.perIssuer[key.issuer] == 0 {
		delete(set.perIssuer, key.issuer)
	}
}
