package ctlog

import (
	"context"
	"errors"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	maxQueue     = 10240 // as many as the server admits, with its reserve, so that it refuses before it has checked a chain
	maxConflicts = 3     // with other replicas in a row, before writers are told to try again
)

// A stageFunc stages one write. If the batch is not committed, it may run again on a later one.
type stageFunc func(context.Context, *batch) error

// A request is a call to the sequencer. With neither stage nor head, it only asks that the state
// be brought up to date.
type request struct {
	stage stageFunc
	head  *knownHead // to be looked for in the history
	done  chan error
}

// The sequencer is the log's one writing goroutine. It gathers requests into rounds, has each
// round committed, and answers them.
type sequencer struct {
	health     *health
	committer  *committer // used by the goroutine alone
	afterRound func()     // called before a round's requests are answered

	// Revocations are urgent: with a queue of their own, no flood of submissions delays them.
	ordinary, urgent chan *request

	stop    context.CancelFunc
	stopped chan struct{}
}

func newSequencer(health *health, committer *committer, afterRound func()) *sequencer {
	return &sequencer{
		health:     health,
		committer:  committer,
		afterRound: afterRound,
		ordinary:   make(chan *request, maxQueue),
		urgent:     make(chan *request, maxQueue),
		stopped:    make(chan struct{}),
	}
}

// start loads the state, runs a first round, and leaves the goroutine running.
func (s *sequencer) start(ctx context.Context) error {
	if err := s.committer.load(ctx); err != nil {
		return err
	}
	s.round(ctx, nil)
	if err := s.health.ready(); err != nil && !s.committer.canServeMeanwhile() {
		return err
	}

	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.run(ctx)
	return nil
}

func (s *sequencer) close() {
	s.stop()
	<-s.stopped
}

func (s *sequencer) queued() int { return len(s.ordinary) + len(s.urgent) }

// write returns once what stage staged is durable and published.
func (s *sequencer) write(ctx context.Context, stage stageFunc) error {
	return s.call(ctx, s.ordinary, &request{stage: stage})
}

func (s *sequencer) writeUrgently(ctx context.Context, stage stageFunc) error {
	return s.call(ctx, s.urgent, &request{stage: stage})
}

// catchUp returns once the state is the stored one, and has head in its history if that is not nil.
func (s *sequencer) catchUp(ctx context.Context, head *knownHead) error {
	return s.call(ctx, s.urgent, &request{head: head})
}

func (s *sequencer) call(ctx context.Context, queue chan<- *request, r *request) error {
	if err := s.health.stuck(); err != nil {
		return err
	}
	r.done = make(chan error, 1)
	select {
	case queue <- r:
	default:
		return refusal.Errorf(refusal.Busy, "the log has too many writes waiting")
	}

	select {
	case err := <-r.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-s.stopped:
		return refusal.Errorf(refusal.Unavailable, "the log is shutting down")
	}
}

func (s *sequencer) run(ctx context.Context) {
	defer close(s.stopped)
	ticker := time.NewTicker(min(time.Second, s.committer.heartbeat/2))
	defer ticker.Stop()

	var requests []*request
	for ctx.Err() == nil {
		if len(requests) == 0 && !s.committer.hasBacklog() {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			case r := <-s.urgent:
				requests = append(requests, r)
			case r := <-s.ordinary:
				requests = append(requests, r)
			}
		}
		requests = drain(requests, s.urgent)
		requests = drain(requests, s.ordinary)

		requests = s.round(context.WithoutCancel(ctx), requests)
		if s.health.haltReason() != nil {
			s.committer.warnReplicas(ctx)
		}
	}
}

// drain adds waiting requests to a round, as many as fit.
func drain(requests []*request, queue chan *request) []*request {
	for n := 0; n < maxBatch && len(requests) < 2*maxBatch && len(queue) > 0; n++ {
		requests = append(requests, <-queue)
	}
	return requests
}

// round commits one batch, answers its requests, and returns those that must wait for the next.
func (s *sequencer) round(ctx context.Context, requests []*request) (later []*request) {
	s.health.beginRound()
	results, err := s.committer.commit(ctx, requests)
	for n := 0; n < maxConflicts && errors.Is(err, store.ErrConflict); n++ {
		results, err = s.committer.commit(ctx, requests)
	}
	s.health.endRound(err)
	s.afterRound()

	for i, r := range requests {
		switch {
		case err != nil:
			r.done <- err
		case errors.Is(results[i], errNextBatch):
			later = append(later, r)
		default:
			r.done <- results[i]
		}
	}
	return later
}
