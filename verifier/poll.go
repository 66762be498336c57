package verifier

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// maxListPause is how long a log's list may stay the same: six of the log's heartbeats. After
// that, a cache or a replica is serving an old list.
const maxListPause = 30 * time.Second

// A poller keeps one log's revocations up to date. Only the goroutine in run uses its fields.
type poller struct {
	client   *logclient.Client
	revoked  *revocations
	interval time.Duration
	keep     time.Duration // the longest that any trusted log's staple can stay fresh
	report   func(Failure)
	now      func() time.Time

	listTime time.Time // of the latest list, by the log's clock
	listSeen time.Time // the latest that it can have been signed, by our clock
}

func newPoller(cfg Config, revoked *revocations) *poller {
	var keep time.Duration
	for _, log := range cfg.Logs {
		keep = max(keep, log.ValidFor()+cfg.ClockTolerance)
	}
	client := logclient.New(revoked.log, logclient.Config{HTTPClient: cfg.HTTPClient, Now: cfg.Now})
	return &poller{client: client, revoked: revoked, interval: cfg.PollRevocations, keep: keep, report: cfg.Report, now: cfg.Now}
}

// run polls until ctx is done.
func (p *poller) run(ctx context.Context) {
	ticker := time.NewTicker(p.interval)
	defer ticker.Stop()
	for {
		if err := p.poll(ctx); err != nil && ctx.Err() == nil {
			// The cause stays text, so that errors.Is cannot take this for a refusal.
			p.report(Failure{Err: fmt.Errorf("ctstaple: %w of log %s: %s", ErrRevocationList, p.client.Log().URL(), err.Error())})
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (p *poller) poll(ctx context.Context) error {
	list, err := p.client.RecentRevocations(ctx)
	if err != nil {
		return err
	}
	now := p.now()
	overflow := p.revoked.update(list.IDs, now, p.keep)
	stalled := p.checkNew(list.Time, now)
	return errors.Join(overflow, stalled)
}

// checkNew reports a list that has stopped changing. It counts from when a list was first seen,
// so that a difference between the clocks does not look like age.
func (p *poller) checkNew(listTime, now time.Time) error {
	if listTime.After(p.listTime) {
		p.listTime = listTime
		p.listSeen = now
		if latest := listTime.Add(proof.ClockTolerance); latest.Before(now) {
			p.listSeen = latest
		}
	}
	if now.Sub(p.listSeen) > maxListPause {
		return fmt.Errorf("there is none later than that of %s", p.listTime.Format(time.RFC3339))
	}
	return nil
}
