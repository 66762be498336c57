package revfeed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	maxWait      = 10 * time.Second // for which the log is asked to hold a request
	minPause     = 50 * time.Millisecond
	maxPause     = time.Second // after a failure
	reportEvery  = 32          // failures in a row, when they are retried that quickly
	listInterval = time.Second // between requests to a log with no feed, unless Interval is set
	feedRetry    = time.Minute // until such a log is asked for its feed again

	// maxSilence is how long a log may sign nothing later: six of its heartbeats. After that, a
	// cache or a replica is serving an old answer.
	maxSilence = 30 * time.Second
)

// A poller decides when to ask the log, and by which route. One goroutine uses it.
type poller struct {
	cfg    Config
	memory *memory
	feed   *feedReader
	list   *logclient.Client

	noFeedUntil time.Time
	failures    int       // in a row
	latest      time.Time // of the log's answers, by its clock
	latestSeen  time.Time // the latest that that one can have been signed, by our clock
}

func newPoller(cfg Config, m *memory) *poller {
	remote := &api.Client{URL: cfg.Log.URL(), HTTP: cfg.HTTPClient}
	return &poller{
		cfg:    cfg,
		memory: m,
		feed:   &feedReader{log: cfg.Log, api: remote, memory: m, keep: cfg.Keep, now: cfg.Now},
		list:   logclient.New(cfg.Log, logclient.Config{HTTPClient: cfg.HTTPClient, Now: cfg.Now}),
	}
}

func (p *poller) run(ctx context.Context) {
	for ctx.Err() == nil {
		began := time.Now()
		pause := p.poll(ctx)
		select {
		case <-ctx.Done():
		case <-time.After(pause - time.Since(began)):
		}
	}
}

// poll makes one request, and returns how long after its start the next is due.
func (p *poller) poll(ctx context.Context) time.Duration {
	u, err := p.ask(ctx)
	if err == nil || len(u.revoked) > 0 {
		p.cfg.News(u.revoked)
	}
	if ctx.Err() != nil {
		return 0
	}
	if overflow := p.memory.forget(p.cfg.Now()); overflow != nil {
		p.cfg.Report(overflow)
	}
	if err == nil && u.more {
		return 0
	}
	if err == nil {
		err = p.checkTime(u.time)
	}
	if err != nil {
		return p.fail(err)
	}

	p.failures = 0
	switch {
	case p.cfg.Interval > 0 || p.usesList():
		return cmp.Or(max(p.cfg.Interval, 0), listInterval)
	case len(u.revoked) == 0:
		return minPause // so that a cache that answers at once is not asked in a tight loop
	}
	return 0
}

func (p *poller) usesList() bool { return p.cfg.Now().Before(p.noFeedUntil) }

func (p *poller) ask(ctx context.Context) (update, error) {
	triesFeed := !p.usesList()
	if triesFeed {
		u, err := p.feed.next(ctx, p.wait())
		if !errors.Is(err, errNoFeed) {
			return u, err
		}
	}

	list, err := p.list.RecentRevocations(ctx)
	if err != nil {
		p.noFeedUntil = time.Time{} // perhaps a proxy had lost the whole log for a moment
		return update{}, err
	}
	if triesFeed {
		p.noFeedUntil = p.cfg.Now().Add(min(feedRetry, p.cfg.MaxAge/4))
	}
	return update{revoked: p.memory.add(list.IDs, list.Time), time: list.Time}, nil
}

// wait returns how long the log may hold the next request. After a failure that is not at all,
// so that the feed still arrives through a proxy that ends slow requests.
func (p *poller) wait() time.Duration {
	if p.cfg.Interval > 0 || p.failures > 0 {
		return 0
	}
	wait := min(maxWait, p.cfg.MaxAge/4)
	if client := p.cfg.HTTPClient; client != nil && client.Timeout > 0 {
		wait = min(wait, client.Timeout/2)
	}
	return wait
}

// checkTime reports a log whose answers are dated in the future, or have stopped getting later. It
// counts from when a date was first seen, so that a difference between the clocks does not look like age.
func (p *poller) checkTime(signed time.Time) error {
	now := p.cfg.Now()
	if ahead := signed.Sub(now); ahead > max(p.cfg.ClockTolerance, proof.ClockTolerance) {
		return fmt.Errorf("%w: the log's answer is dated %v from now", proof.ErrFromFuture, ahead.Round(time.Second))
	}
	if signed.After(p.latest) {
		p.latest = signed
		p.latestSeen = now
		if limit := signed.Add(proof.ClockTolerance); limit.Before(now) {
			p.latestSeen = limit
		}
	}
	if now.Sub(p.latestSeen) > maxSilence {
		return fmt.Errorf("there is no answer later than that of %s", p.latest.Format(time.RFC3339))
	}
	return nil
}

// fail reports err, and returns the pause before the next try.
func (p *poller) fail(err error) time.Duration {
	before := p.failures
	p.failures++
	if p.cfg.Interval > 0 || before%reportEvery == 0 {
		p.cfg.Report(err)
	}
	if p.cfg.Interval > 0 {
		return p.cfg.Interval
	}
	// The followers of a log that restarts should not all come back at one moment.
	pause := min(minPause<<min(before, 8), maxPause)
	return pause/2 + rand.N(pause/2)
}
