// Package monitor follows a log, holds it to the rules, and tells the owner of a name what is
// logged for it.
//
// It accuses a log in one way only: it assembles an evidence file and has package evidence, which
// trusts nothing of it, confirm that. What a log fails to send is an error, never an accusation.
package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

// Errors that callers tell apart.
var (
	// ErrMisbehaved means that the log's present state is proved wrong.
	ErrMisbehaved = errors.New("the log has misbehaved")

	// ErrState means that the state folder has failed. The Monitor can only be closed.
	ErrState = errors.New("the monitor's state")
)

// A Config describes a monitor of one log. Log and Dir are required.
type Config struct {
	Log *proof.Log
	Dir string // may be shared with monitors of other logs

	// Light leaves the entries alone, and watches names through lookups.
	Light bool

	Watch   []names.Name   // each with its subdomains, and the wildcard that covers it
	OwnKeys []entry.Digest // hashes of SubjectPublicKeyInfos whose certificates are expected
	Sinks   []alert.Sink
	Peers   []string // URLs of monitors to exchange heads with

	Interval   time.Duration // between polls
	StallAfter time.Duration // how long the log may be silent or away
	RetryPause time.Duration // before the first retry of a request that the log puts off

	HTTP   *http.Client
	Now    func() time.Time
	Logger *slog.Logger
}

func (c Config) withDefaults() Config {
	c.Interval = cmp.Or(c.Interval, min(time.Minute, c.Log.ValidFor()/4))
	c.StallAfter = cmp.Or(c.StallAfter, min(15*time.Minute, c.Log.ValidFor()/2))
	c.RetryPause = cmp.Or(c.RetryPause, 250*time.Millisecond)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler)).With("log", c.Log.URL())
	if c.Now == nil {
		c.Now = time.Now
	}
	return c
}

// A Monitor follows one log. Its methods are for one goroutine; a Handler may run beside them.
type Monitor struct {
	cfg Config
	api *api.Client
	*state

	// The entries held are the first of those under head.
	head     *proof.Head // nil before the first
	chron    replay.Chron
	replayer *replay.Replayer

	queries []query
	watched uint64 // the size up to which the names have been looked at

	inbox     inbox
	published atomic.Pointer[proof.Head]
}

// Open locks the log's part of the state folder and resumes from it. It makes no request.
func Open(ctx context.Context, cfg Config) (*Monitor, error) {
	cfg = cfg.withDefaults()
	m := &Monitor{cfg: cfg, api: &api.Client{URL: cfg.Log.URL(), HTTP: cfg.HTTP}, queries: queriesFor(cfg.Watch)}
	m.replayer = replay.New(cfg.Log, m.blob)
	m.replayer.Refetch = func(ctx context.Context, index uint64) ([]byte, error) {
		_, extras, err := m.fetchEntries(ctx, index, 1)
		if err != nil {
			return nil, err
		}
		return extras[0], nil
	}
	var err error
	if m.state, err = openState(ctx, cfg); err != nil {
		return nil, err
	}
	if err := m.resume(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("resuming from %s: %w", m.dir, err), m.Close())
	}
	return m, nil
}

// Close keeps the gossip that is yet to be judged, and releases the state folder.
func (m *Monitor) Close() error {
	var err error
	if m.takeGossip() {
		err = m.commit(context.Background())
	}
	return errors.Join(err, m.store.Close())
}

// A Report is the outcome of a poll.
type Report struct {
	Size    uint64 // of the latest head
	Checked uint64 // entries replayed
	Alerts  int    // raised now, or left over and yet to be delivered
}

// Poll catches up with the log, judges what has come by gossip, and delivers the alerts. It does
// as much of that as it can, and returns all that went wrong.
func (m *Monitor) Poll(ctx context.Context) (Report, error) {
	err := m.follow(ctx)
	if errors.Is(err, ErrState) {
		return Report{}, err
	}
	// What has been replayed is worth telling, even if the rest could not be had.
	if err == nil || !m.cfg.Light {
		err = errors.Join(err, m.watch(ctx))
	}
	m.exchange(ctx)
	if err = errors.Join(err, m.judgeGossip(ctx)); ctx.Err() == nil {
		m.noteFailure(err)
	}
	if err := m.commit(ctx); err != nil {
		return Report{}, err
	}
	report := Report{Checked: m.replayer.Size(), Alerts: len(m.outbox)}
	if m.head != nil {
		report.Size = m.head.Size()
	}
	return report, errors.Join(err, m.deliver(ctx, m.cfg.Sinks))
}

// Run polls until ctx ends or the state folder fails.
func (m *Monitor) Run(ctx context.Context) error {
	ticker := time.NewTicker(m.cfg.Interval)
	defer ticker.Stop()
	for first, trouble := true, ""; ; first = false {
		report, err := m.Poll(ctx)
		switch {
		case errors.Is(err, ErrState):
			return err
		case ctx.Err() != nil:
		case err != nil && err.Error() != trouble:
			trouble = err.Error()
			m.cfg.Logger.Warn("the poll failed", "cause", err)
		case err == nil && (first || trouble != ""):
			trouble = ""
			m.cfg.Logger.Info("up to date", "entries", report.Size)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func (m *Monitor) follow(ctx context.Context) error {
	if m.Halted != "" {
		return fmt.Errorf("%w, and cannot be followed past %s", ErrMisbehaved, m.Halted)
	}
	out, err := retry(ctx, m, func() (*api.Head, error) { return m.api.Head(ctx) })
	if err != nil {
		return err
	}
	if _, err := m.observe(ctx, out.Head); err != nil {
		return err
	}
	m.checkClock()
	if !m.cfg.Light {
		if err := m.catchUp(ctx); err != nil {
			return err
		}
		if fault := m.replayer.CheckExpiries(m.head.Signed()); fault != nil {
			m.suspect(fmt.Sprint("overdue/", fault.Index), fault.Error())
		}
	}
	return m.checkAgainstEntries(ctx, m.head)
}

func (m *Monitor) checkClock() {
	age := m.cfg.Now().Sub(m.head.Time())
	if age > m.cfg.StallAfter {
		m.raise(fmt.Sprint("stalled/", m.head.Time().UnixMilli()), alert.Alert{Kind: alert.Stalled, Message: fmt.Sprintf(
			"the log has signed nothing for %v, and clients refuse its staples from %s",
			age.Round(time.Second), m.head.Expiry(0).Format(time.RFC3339))})
	} else if -age > proof.ClockTolerance {
		m.suspect("future/"+m.head.Time().Format(time.DateOnly),
			fmt.Sprintf("the log's head is dated %v from now, unless this machine's clock is wrong", -age.Round(time.Second)))
	}
}

// noteFailure raises an alert once polls have failed for too long.
func (m *Monitor) noteFailure(err error) {
	now := m.cfg.Now()
	switch {
	case err == nil || errors.Is(err, ErrMisbehaved):
		m.FailingSince = time.Time{}
	case m.FailingSince.IsZero():
		m.FailingSince = now
	case now.Sub(m.FailingSince) > m.cfg.StallAfter:
		m.raise(fmt.Sprint("unreachable/", m.FailingSince.UnixMilli()), alert.Alert{Kind: alert.Unreachable, Message: fmt.Sprintf(
			"the log has given no usable answer for %v; it may be down, cut off or refusing, and no signature can show which: %v",
			now.Sub(m.FailingSince).Round(time.Second), err)})
	}
}
