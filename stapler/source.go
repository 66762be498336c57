package stapler

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	firstRetry    = time.Second
	maxRetryAfter = time.Hour // a stray header must not outlast the staples
)

// A source schedules the work for one log, so that no log waits for another. It has two lanes,
// each with one batch in flight: routine, and urgent for certificates that hold a handshake.
type source struct {
	s        *Stapler
	index    int
	log      *proof.Log
	client   *logclient.Client
	interval time.Duration

	routine, urgent *queue
	anchored        atomic.Bool // the client has a head to hold the log to
	roots           atomic.Pointer[[]*x509.Certificate]

	mu sync.Mutex
	health
}

// health is how a log has been answering.
type health struct {
	err      error // nil unless the log is down
	streak   int   // failures since the last success
	failures uint64
	retryAt  time.Time // by the real clock
}

func newSource(s *Stapler, index int, log *proof.Log) *source {
	return &source{
		s: s, index: index, log: log,
		client:   logclient.New(log, logclient.Config{HTTPClient: s.cfg.HTTPClient, Now: s.cfg.Now}),
		interval: cmp.Or(s.cfg.RefreshInterval, min(defaultInterval, log.ValidFor()/4)),
		routine:  newQueue(), urgent: newQueue(),
	}
}

func (src *source) runRoutine() {
	ctx := src.s.ctx
	round := time.Now().Add(jitter(src.interval))
	for ctx.Err() == nil {
		if !time.Now().Before(round) {
			src.routine.push(slices.Collect(src.s.all())...)
			round = time.Now().Add(jitter(src.interval))
		}
		wait, cancel := context.WithDeadline(ctx, round)
		if pause := time.Until(src.condition().retryAt); pause > 0 {
			sleep(wait, pause)
		} else if batch := src.routine.next(wait, api.MaxBatch); batch != nil {
			src.attempt(ctx, batch)
		}
		cancel()
	}
}

func (src *source) runUrgent() {
	for ctx := src.s.ctx; ctx.Err() == nil; {
		src.attempt(ctx, src.urgent.next(ctx, api.MaxBatch))
	}
}

// attempt fetches a batch unless the log is to be left alone, and queues again what is left over.
func (src *source) attempt(ctx context.Context, batch []*cert) {
	left := batch
	if !time.Now().Before(src.condition().retryAt) {
		left, _ = src.fetch(ctx, batch) // recorded in src.health
	}
	src.routine.push(left...)
	for _, c := range left {
		src.s.update(c)
	}
}

// hurry moves c to the urgent lane, unless the log is down or the first fetch of c is under way.
func (src *source) hurry(c *cert) {
	if sl := c.slot(src.index); src.failure() == nil && src.owes(&sl, src.s.cfg.Now()) && (src.routine.remove(c) || sl.proofs != nil) {
		src.urgent.push(c)
	}
}

// owes reports whether the log has yet to give a staple for a slot, or a reason for giving none.
func (src *source) owes(sl *slot, now time.Time) bool {
	return !sl.valid(now) && sl.refusal == nil && (sl.proofs == nil || sl.proofs.Status == proof.Current)
}

func (src *source) condition() health {
	src.mu.Lock()
	defer src.mu.Unlock()
	return src.health
}

func (src *source) failure() error { return src.condition().err }

func (src *source) succeeded() {
	src.mu.Lock()
	wasDown := src.err != nil
	src.health = health{failures: src.failures}
	src.mu.Unlock()
	if wasDown {
		src.s.cfg.Logger.Info("the log is answering again", "log", src.log.URL())
		src.s.emit(Event{Kind: EventLogUp, Log: src.log})
	}
}

// failed backs off.
func (src *source) failed(err error) {
	src.mu.Lock()
	src.retryAt = time.Now().Add(backoff(src.streak, src.interval, err))
	src.streak++
	src.mu.Unlock()
	src.markDown(err)
}

func (src *source) markDown(err error) {
	src.mu.Lock()
	wasUp := src.err == nil
	src.err = err
	src.failures++
	src.mu.Unlock()
	if wasUp {
		src.s.cfg.Logger.Warn("cannot get staples from the log; serving the last ones while they are valid, and retrying",
			"log", src.log.URL(), "error", err)
		src.s.emit(Event{Kind: EventLogDown, Log: src.log, Err: err})
	}
}

// backoff returns the pause after a failure that follows streak others.
func backoff(streak int, interval time.Duration, err error) time.Duration {
	pause := jitter(min(min(firstRetry, interval/4)<<min(streak, 20), interval))
	if refusal, ok := errors.AsType[*logclient.Error](err); ok {
		pause += min(refusal.RetryAfter, maxRetryAfter)
	}
	return pause
}

// jitter returns between three quarters of d and all of it, so that servers drift apart.
func jitter(d time.Duration) time.Duration { return d - rand.N(d/4+1) }

func sleep(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}
