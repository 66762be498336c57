package crlwatch

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/crlfetch"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// firstRetry is the pause after one failed fetch. It doubles, up to the interval.
const firstRetry = 15 * time.Second

// One URL may be named for several issuers, and what is wrong for one must not spoil it for another.
type sourceKey struct {
	url    string
	issuer string // DER
}

// A source is a URL that is being followed. Its fields below the first two are guarded by Watcher.mu.
type source struct {
	url    string
	issuer *x509.Certificate

	wanted     time.Time // when a submission or a current certificate last named it
	flight     *flight
	due        time.Time
	answered   time.Time // when the last fetch ended
	confirmed  time.Time // when the last good one did
	failures   int       // in a row
	err        error
	validators crlfetch.Validators
	nextUpdate time.Time
}

// A flight is a fetch under way, which everyone who needs it shares.
type flight struct {
	start time.Time // by the system's clock
	done  chan struct{}
}

// wait reports whether the fetch ended in time.
func (f *flight) wait(ctx context.Context, patience time.Duration) bool {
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

// source returns nil if there is no room for another. The caller holds w.mu.
func (w *Watcher) source(url string, issuer *x509.Certificate, now time.Time) *source {
	s := w.sources[sourceKey{url, string(issuer.Raw)}]
	if s == nil {
		if len(w.sources) >= w.limits.urls || w.perIssuer[string(issuer.Raw)] >= w.limits.urlsPerIssuer {
			return nil
		}
		key := sourceKey{url, string(issuer.Raw)}
		s = &source{url: url, issuer: issuer}
		w.sources[key] = s
		w.perIssuer[key.issuer]++
	}
	s.wanted = now
	return s
}

func (w *Watcher) follows(url string) bool {
	w.mu.RLock()
	defer w.mu.RUnlock()
	for key := range w.sources {
		if key.url == url {
			return true
		}
	}
	return false
}

// withDeltas adds the URLs of the deltas that the lists from urls point to.
func (w *Watcher) withDeltas(urls []string, issuer *x509.Certificate) []string {
	if len(urls) == 0 {
		return nil
	}
	all := slices.Clip(urls)
	for _, h := range w.signedBy(issuer) {
		if len(h.list.DeltaURLs) > 0 && slices.Contains(urls, h.url) {
			all = append(all, fewURLs(h.list.DeltaURLs)...)
		}
	}
	return all
}

// demand returns the fetch that a submission should wait for, or nil if polling has the URL in hand.
func (w *Watcher) demand(url string, issuer *x509.Certificate) *flight {
	now := w.cfg.Log.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	s := w.source(url, issuer, now)
	if s == nil || !s.answered.IsZero() && (s.err != nil || now.Sub(s.answered) < 2*w.cfg.Interval) {
		return nil
	}
	return w.launch(s, w.firsts, now)
}

// poll follows the URLs of current certificates, drops those that nobody wants, and starts the
// fetches that are due.
func (w *Watcher) poll(ctx context.Context) error {
	if w.cfg.Interval == 0 {
		return nil
	}
	families, err := w.liveFamilies(ctx)
	if err != nil {
		return err
	}
	now := w.cfg.Log.Now()
	for _, f := range families {
		for i, urls := range f.urls {
			for _, url := range w.withDeltas(urls, f.chain[i+1]) {
				w.mu.Lock()
				w.source(url, f.chain[i+1], now)
				w.mu.Unlock()
			}
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for key, s := range w.sources {
		switch {
		case s.flight != nil:
		case now.Sub(s.wanted) > max(2*w.cfg.Interval, time.Minute):
			delete(w.sources, key)
			if w.perIssuer[key.issuer]--; w.perIssuer[key.issuer] == 0 {
				delete(w.perIssuer, key.issuer)
			}
		case !now.Before(s.due):
			w.launch(s, w.polls, now)
		}
	}
	return nil
}

// launch starts a fetch unless one is under way. The caller holds w.mu.
func (w *Watcher) launch(s *source, g *gate, now time.Time) *flight {
	if s.flight != nil || w.closed {
		return s.flight
	}
	f, have := &flight{time.Now(), make(chan struct{})}, s.validators
	s.flight = f
	w.running.Go(func() {
		defer close(f.done)
		var validators crlfetch.Validators
		var list *crl.List
		err := g.pass(w.life, s.url, func() (err error) {
			validators, list, err = w.fetch(w.life, s, have)
			return err
		})
		w.land(s, now, validators, list, err)
	})
	return f
}

// fetch returns no list if the one that have stands for is still the latest.
func (w *Watcher) fetch(ctx context.Context, s *source, have crlfetch.Validators) (crlfetch.Validators, *crl.List, error) {
	resp, err := w.fetcher.Get(ctx, s.url, have)
	if err != nil {
		return have, nil, err
	}
	defer resp.Body.Close()
	if resp.NotModified {
		return resp.Validators, nil, nil
	}
	spooled, err := newSpool(resp.Body)
	if err != nil {
		return have, nil, err
	}
	defer spooled.close()
	list, err := w.parse(ctx, spooled)
	if err == nil {
		_, err = w.take(ctx, spooled, list, s.issuer, s.url)
	}
	if err != nil {
		return have, nil, err
	}
	return resp.Validators, list, nil
}

// land notes how a fetch ended and when the next is due.
func (w *Watcher) land(s *source, started time.Time, validators crlfetch.Validators, list *crl.List, err error) {
	now := w.cfg.Log.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	s.flight, s.answered, s.err, s.due = nil, now, err, started.Add(w.cfg.Interval)
	if err != nil {
		if s.failures == 0 && w.life.Err() == nil {
			w.cfg.Logger.Warn("a CRL cannot be fetched", "url", s.url, "cause", err)
		}
		s.due = now.Add(min(w.cfg.Interval, firstRetry<<min(s.failures, 20)))
		s.failures++
		w.metrics.fetches.WithLabelValues("failed").Inc()
		return
	}
	s.confirmed, s.failures, s.validators = now, 0, validators
	if list == nil {
		w.metrics.fetches.WithLabelValues("not_modified").Inc()
	} else {
		s.nextUpdate = list.NextUpdate
		w.metrics.fetches.WithLabelValues("fetched").Inc()
	}
	if s.nextUpdate.After(now) && s.nextUpdate.Before(s.due) {
		s.due = s.nextUpdate
	}
}

// trouble says why there is no news from a URL, in words fit for anyone, or returns nil. The
// details of other failures tell of the log's network and storage, and stay in its logs.
func (w *Watcher) trouble(url string, issuer *x509.Certificate) error {
	w.mu.RLock()
	defer w.mu.RUnlock()
	s := w.sources[sourceKey{url, string(issuer.Raw)}]
	switch {
	case w.cfg.Interval == 0:
		return errors.New("this log does not fetch CRLs")
	case s == nil && (len(w.sources) >= w.limits.urls || w.perIssuer[string(issuer.Raw)] >= w.limits.urlsPerIssuer):
		return fmt.Errorf("%q is not followed: the limit is %d URLs of one issuer and %d in all", url, w.limits.urlsPerIssuer, w.limits.urls)
	case s == nil || s.answered.IsZero():
		return fmt.Errorf("%q has not been fetched yet", url)
	case s.err == nil:
		return nil
	case errors.Is(s.err, crlfetch.ErrStatus):
		return s.err
	case refusal.CodeOf(s.err) != "":
		return fmt.Errorf("fetching %q: %w", url, s.err)
	}
	for _, cause := range []error{crlfetch.ErrPrivate, crlfetch.ErrURL, crlfetch.ErrRedirects, crlfetch.ErrTooLarge} {
		if errors.Is(s.err, cause) {
			return fmt.Errorf("fetching %q: %w", url, cause)
		}
	}
	return fmt.Errorf("fetching %q failed; the log's own logs say why", url)
}

// confirmedAt returns when h's URL last gave a good answer, or zero.
func (w *Watcher) confirmedAt(h *held, issuer *x509.Certificate) time.Time {
	w.mu.RLock()
	defer w.mu.RUnlock()
	if s := w.sources[sourceKey{h.url, string(issuer.Raw)}]; s != nil {
		return s.confirmed
	}
	return time.Time{}
}
