package stapler

import (
	"bytes"
	"cmp"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	firstRetry    = time.Second
	maxRetryAfter = time.Hour // a stray header must not outlast the staples
)

// A logState is the client of one log, and the record of how that log has been answering.
type logState struct {
	cfg        *Config
	index      int // in Config.Logs, and in each cert's slots
	identity   *proof.Log
	client     *logclient.Client
	interval   time.Duration     // between refreshes
	committees []*committeeState // those that vouch for it
	hasHead    atomic.Bool       // the client knows a head, which the log's next ones must extend

	mu     sync.Mutex // guards health
	health health
}

type health struct {
	err      error // nil unless the log is down
	streak   int   // failures since the last success
	failures uint64
	retryAt  time.Time // by the real clock
}

func newLogState(cfg *Config, index int) *logState {
	log := cfg.Logs[index]
	return &logState{
		cfg:      cfg,
		index:    index,
		identity: log,
		client:   logclient.New(log, logclient.Config{HTTPClient: cfg.HTTPClient, Now: cfg.Now}),
		interval: cmp.Or(cfg.RefreshInterval, min(defaultInterval, log.ValidFor()/4)),
	}
}

// remember makes the client demand that the log extend a head from before a restart or a reload.
func (l *logState) remember(head *proof.Head) {
	l.client.Remember(head)
	l.hasHead.Store(true)
}

// sameLog reports whether the proofs of other are good for l too. Its URL may differ.
func (l *logState) sameLog(other *logState) bool {
	a, b := l.identity, other.identity
	return a.ID() == b.ID() && a.ValidFor() == b.ValidFor() && bytes.Equal(a.AccumulatorKey(), b.AccumulatorKey())
}

// inherit copies the health of was, unless the log has moved to another URL.
func (l *logState) inherit(was *logState) {
	if was.identity.URL() != l.identity.URL() {
		return
	}
	h := was.currentHealth()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.health = h
}

func (l *logState) currentHealth() health {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.health
}

// failure returns why the log counts as down, or nil.
func (l *logState) failure() error { return l.currentHealth().err }

// backoffLeft returns how much longer the log is to be left alone, if that is positive.
func (l *logState) backoffLeft() time.Duration { return time.Until(l.currentHealth().retryAt) }

func (l *logState) succeeded() {
	l.mu.Lock()
	wasDown := l.health.err != nil
	l.health = health{failures: l.health.failures}
	l.mu.Unlock()

	if wasDown {
		l.cfg.Logger.Info("the log is answering again", "log", l.identity.URL())
		l.cfg.emit(Event{Kind: EventLogUp, Log: l.identity})
	}
}

// failed counts the log as down, and puts off the next attempt.
func (l *logState) failed(err error) {
	l.mu.Lock()
	l.health.retryAt = time.Now().Add(backoff(l.health.streak, l.interval, err))
	l.health.streak++
	l.mu.Unlock()
	l.markDown(err)
}

// markDown counts the log as down, and tells the operator once for each outage.
func (l *logState) markDown(err error) {
	l.mu.Lock()
	wasUp := l.health.err == nil
	l.health.err = err
	l.health.failures++
	l.mu.Unlock()

	if wasUp {
		l.cfg.Logger.Warn("cannot get staples from the log; serving the last ones while they are valid, and retrying",
			"log", l.identity.URL(), "error", err)
		l.cfg.emit(Event{Kind: EventLogDown, Log: l.identity, Err: err})
	}
}

// backoff returns the pause after a failure that follows streak others.
func backoff(streak int, interval time.Duration, err error) time.Duration {
	doubled := min(firstRetry, interval/4) << min(streak, 20)
	pause := jitter(min(doubled, interval))
	if refusal, ok := errors.AsType[*logclient.Error](err); ok {
		pause += min(refusal.RetryAfter, maxRetryAfter)
	}
	return pause
}

// jitter returns between three quarters of d and all of it, so that servers drift apart.
func jitter(d time.Duration) time.Duration { return d - rand.N(d/4+1) }
