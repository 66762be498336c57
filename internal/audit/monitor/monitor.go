// Package monitor is the service behind "ctstaple monitor": it holds a log to the rules, and tells
// the owner of a name what is logged for it.
//
// It puts four parts together over one state folder, and runs them in turn: package follow copies
// the log, judge checks it, watch looks for names in it, and alert delivers what those two find.
// Its own work is the polling, and gossip, health and metrics over HTTP.
package monitor

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"log/slog"
	"net/http"
	"path/filepath"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/judge"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/audit/watch"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

// Errors that callers tell apart.
var (
	// ErrMisbehaved means that the log's present state is proved wrong.
	ErrMisbehaved = judge.ErrMisbehaved

	// ErrBehind means that the log answers under a smaller head than the monitor has seen.
	ErrBehind = follow.ErrBehind

	// ErrState means that the state folder has failed. The Monitor can only be closed.
	ErrState = state.ErrFailed
)

// A Config describes a monitor of one log. Log and Dir are required.
type Config struct {
	Log *proof.Log
	Dir string // may be shared with monitors of other logs

	// CacheBytes is how much memory holds parts of the replay's trees and indexes, which are on
	// disk. Zero is the default.
	CacheBytes int64

	// Light leaves the entries alone, and watches names through lookups.
	Light bool

	Watch      []names.Pattern
	OwnKeys    []entry.Digest      // hashes of SubjectPublicKeyInfos whose certificates are expected
	OwnIssuers []*x509.Certificate // CAs whose certificates are expected, through any intermediates
	Sinks      []alert.Sink
	Peers      []string // URLs of monitors to exchange heads with

	Interval   time.Duration // between polls
	StallAfter time.Duration // how long the log may be silent or away
	RetryPause time.Duration // before the first retry of a request that the log puts off

	// These are for a cosigner. Meet is as for replay.Config. OnMisbehaviour is told each proved
	// finding before the state folder is. If it fails, so does that folder, and the next run finds it again.
	Meet           func(replay.Entry, chain.Chain) error
	OnMisbehaviour func(finding string) error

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

// A Monitor follows one log. Poll, Run and Close are for one goroutine; the rest may run beside them.
type Monitor struct {
	cfg Config

	turn    turn // guards the parts below, but for health
	folder  *state.Folder
	history *follow.History
	judge   *judge.Judge
	watcher *watch.Watcher
	outbox  *alert.Outbox
	health  *health
}

// Open locks the log's part of the state folder and resumes from it. It makes no request.
func Open(ctx context.Context, cfg Config) (*Monitor, error) {
	cfg = cfg.withDefaults()
	folder, err := state.Open(ctx, cfg.Dir, cfg.Log.ID(), cfg.Logger)
	if err != nil {
		return nil, err
	}
	m, err := assemble(ctx, cfg, folder)
	if err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	return m, nil
}

func assemble(ctx context.Context, cfg Config, folder *state.Folder) (*Monitor, error) {
	outbox, err := alert.OpenOutbox(ctx, cfg.Log, folder, cfg.Now)
	if err != nil {
		return nil, err
	}

	client := &follow.Client{API: &api.Client{URL: cfg.Log.URL(), HTTP: cfg.HTTP}, RetryPause: cfg.RetryPause}
	history := follow.NewHistory(client, folder)
	j, err := judge.Open(ctx, judge.Config{
		Log: cfg.Log, Client: client, History: history, Folder: folder,
		Meet: cfg.Meet, Alerts: misbehaviourTap{Raiser: outbox, folder: folder, tell: cfg.OnMisbehaviour}, EvidenceDir: filepath.Join(cfg.Dir, "evidence"),
		CacheDir: filepath.Join(cfg.Dir, "cache", cfg.Log.ID().String()), CacheBytes: cfg.CacheBytes,
		Light: cfg.Light, StallAfter: cfg.StallAfter, Now: cfg.Now, Logger: cfg.Logger,
	})
	if err != nil {
		return nil, err
	}
	watcher := watch.New(watch.Config{
		Patterns: cfg.Watch, OwnKeys: cfg.OwnKeys, OwnIssuers: cfg.OwnIssuers, Light: cfg.Light,
		Client: client, History: history, Judge: j, Folder: folder, Alerts: outbox,
	})

	health := &health{now: cfg.Now, patience: cfg.Interval + cfg.StallAfter}
	return &Monitor{cfg: cfg, turn: make(turn, 1), folder: folder, history: history, judge: j, watcher: watcher, outbox: outbox, health: health}, nil
}

// Close saves the gossip that is yet to be judged, and releases the state folder.
func (m *Monitor) Close() error {
	m.turn.take()
	defer m.turn.release()
	var err error
	if changed := m.judge.StageGossip(); changed {
		err = m.folder.Commit(context.Background())
	}
	return errors.Join(err, m.judge.Close(), m.folder.Close())
}

// A Report is the outcome of a poll.
type Report struct {
	Size    uint64 // of the latest head
	Checked uint64 // entries replayed
	Alerts  int    // raised now, or left over and yet to be delivered; all-clears are not counted
}

// Poll catches up with the log, judges what has come by gossip, and delivers the alerts. It does
// as much of that as it can, and returns all that went wrong.
func (m *Monitor) Poll(ctx context.Context) (Report, error) {
	m.turn.take()
	defer m.turn.release()

	failures := m.judge.CatchUp(ctx)
	if errors.Is(failures, ErrState) {
		return Report{}, failures
	}

	// What has been replayed is worth telling, even if the rest could not be had.
	if failures == nil || !m.cfg.Light {
		failures = errors.Join(failures, m.watcher.Scan(ctx))
	}

	m.turn.lend(func() { m.exchangeHeads(ctx) })
	failures = errors.Join(failures, m.judge.SettleGossip(ctx))
	if ctx.Err() == nil {
		m.judge.NoteOutcome(failures)
	}

	// Alerts are saved before they are sent, so that a crash can repeat one but cannot lose it.
	if err := m.folder.Commit(ctx); err != nil {
		return Report{}, err
	}
	pending, allClears := m.outbox.Pending()
	report := Report{Size: m.history.Size(), Checked: m.judge.Replayed().Size(), Alerts: pending - allClears}
	deliveryErr := m.outbox.Deliver(ctx, m.cfg.Sinks, m.turn.lend)

	undelivered, _ := m.outbox.Pending()
	m.health.note(outcome{failure: failures, stalled: m.judge.Stalled(), checked: report.Checked, delivered: pending - undelivered, undelivered: undelivered})
	return report, errors.Join(failures, deliveryErr)
}

// Run polls until ctx ends or the state folder fails. It logs an outcome only if it is new.
func (m *Monitor) Run(ctx context.Context) error {
	ticker := time.NewTicker(m.cfg.Interval)
	defer ticker.Stop()

	lastFailure := ""
	for first := true; ; first = false {
		report, err := m.Poll(ctx)
		switch {
		case errors.Is(err, ErrState):
			return err
		case ctx.Err() != nil: // the poll was cut short, which says nothing of the log
		case err != nil && err.Error() != lastFailure:
			lastFailure = err.Error()
			m.cfg.Logger.Warn("the poll failed", "cause", err)
		case err == nil && (first || lastFailure != ""):
			lastFailure = ""
			m.cfg.Logger.Info("up to date", "entries", report.Size)
		}

		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}
