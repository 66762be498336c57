package stapler

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
)

// maxOpenRounds bounds the requests that wait at a member which hangs while the others are a quorum.
const maxOpenRounds = 64

// A collector gets one committee's cosignatures of the proofs that a fetcher has brought. Like a
// fetcher it has a routine and an urgent queue, so that neither a log nor another committee waits for it.
type collector struct {
	cfg       *Config
	tasks     *tasks
	committee *committeeState
	certs     *certTable
	publisher *publisher
	store     *store

	routine, urgent *queue

	mu   sync.Mutex // guards open
	open []*round   // those that some member has yet to answer, the oldest first
}

// A round is one request to each member: some certificates under one head.
type round struct {
	certs     []*cert
	proofs    []*logclient.Proofs // of each certificate
	questions []cosigning.Cert    // likewise

	cancel  context.CancelFunc
	decided chan struct{} // closed once each certificate has a quorum or can get none
	outage  error         // set before that, if the committee is down
}

func (k *collector) start() {
	k.tasks.spawn(func() { k.run(k.tasks.ctx, k.routine) })
	k.tasks.spawn(func() { k.run(k.tasks.ctx, k.urgent) })
}

// schedule queues certificates. Those that are not due when their turn comes are passed over.
func (k *collector) schedule(certs ...*cert) {
	for _, c := range certs {
		if c.published.wait.inProgress() {
			k.urgent.push(c)
		} else {
			k.routine.push(c)
		}
	}
}

func (k *collector) run(ctx context.Context, q *queue) {
	for ctx.Err() == nil {
		batch := q.next(ctx, api.MaxBatch)
		sleep(ctx, k.committee.backoffLeft())
		for r := range k.rounds(batch, false) {
			k.begin(r)
			k.awaitBriefly(ctx, r)
			if k.committee.backoffLeft() > 0 {
				k.routine.push(batch...)
				break
			}
		}
	}
}

// collectAll calls collectNow for each collector at once, and returns those whose committees are up.
func collectAll(ctx context.Context, collectors []*collector, certs []*cert) (up []*collector, _ error) {
	down := make([]bool, len(collectors))
	errs := make([]error, len(collectors))
	var wg sync.WaitGroup
	for i, k := range collectors {
		wg.Go(func() { down[i], errs[i] = k.collectNow(ctx, certs) })
	}
	wg.Wait()

	for i, k := range collectors {
		if !down[i] {
			up = append(up, k)
		}
	}
	return up, errors.Join(errs...)
}

// collectNow asks about certificates whatever the backoff, and waits for a quorum. It returns why the
// committee is down, or else why it has not cosigned some of them.
func (k *collector) collectNow(ctx context.Context, certs []*cert) (down bool, err error) {
	var refusals []error
	for r := range k.rounds(certs, true) {
		k.begin(r)
		k.awaitBriefly(ctx, r)
		select {
		case <-r.decided:
		case <-ctx.Done():
			return true, ctx.Err()
		}
		if r.outage != nil {
			return true, r.outage
		}
		for _, c := range r.certs {
			if err := c.ballot(k.committee.index).err; err != nil && !c.isRevoked() {
				refusals = append(refusals, fmt.Errorf("certificate for %s: %w", c.names()[0], err))
			}
		}
	}
	return false, errors.Join(refusals...)
}

// rounds yields the certificates that are due, a head at a time. Each round takes the proofs that
// its certificates have when it is made, so none grows stale behind the rounds before it.
func (k *collector) rounds(certs []*cert, force bool) iter.Seq[*round] {
	return func(yield func(*round) bool) {
		for left := certs; len(left) > 0; {
			r := &round{decided: make(chan struct{})}
			var others []*cert
			for _, c := range left {
				otherHead := k.enter(r, c, force)
				if otherHead {
					others = append(others, c)
				}
			}
			if len(r.certs) > 0 && !yield(r) {
				return
			}
			left = others
		}
	}
}

// enter adds c to r if it is due, unless its proofs are under another head than r's. Proofs that
// have been asked about are due again after a while, since a member may have a revocation by then.
func (k *collector) enter(r *round, c *cert, force bool) (otherHead bool) {
	now := k.cfg.Now()
	if !c.wanted(now) {
		return false
	}
	c.withFacts(func(f *facts) {
		p := f.slots[k.committee.log.index].proofs
		b := &f.ballots[k.committee.index]
		due := force || b.asked != p || time.Since(b.askedAt) >= k.committee.log.interval/2
		if !due || !stapling.Servable(p, now) {
			return
		}
		otherHead = len(r.proofs) > 0 && p.Head != r.proofs[0].Head && !stapling.SameHead(p, r.proofs[0])
		if otherHead {
			return
		}
		b.asked = p
		b.askedAt = time.Now()
		r.certs = append(r.certs, c)
		r.proofs = append(r.proofs, p)
		r.questions = append(r.questions, stapling.Question(f.id, c.chain, f.issuer))
	})
	return otherHead
}

// begin sends a round's requests. They outlive the caller's interest in them, because a member that
// is not needed for the quorum may still have a veto or a revocation.
func (k *collector) begin(r *round) {
	var ctx context.Context
	ctx, r.cancel = context.WithCancel(k.tasks.ctx)
	started := k.tasks.spawn(func() {
		k.opened(r)
		defer k.closed(r)
		answers := k.committee.client.Ask(ctx, r.proofs[0].Head, r.questions)
		first := answers.Quorum()
		k.decide(r, first)
		k.conclude(r, first, answers.Wait())
	})
	if !started {
		r.cancel()
		r.outage = errClosed
		close(r.decided)
	}
}

func (k *collector) opened(r *round) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.open = append(k.open, r)
	if len(k.open) > maxOpenRounds {
		k.open[0].cancel()
		k.open = k.open[1:]
	}
}

func (k *collector) closed(r *round) {
	r.cancel()
	k.mu.Lock()
	defer k.mu.Unlock()
	k.open = slices.DeleteFunc(k.open, func(other *round) bool { return other == r })
}

// awaitBriefly returns when r is decided, or has taken so long that the staples must go out without it.
func (k *collector) awaitBriefly(ctx context.Context, r *round) {
	patience := time.NewTimer(max(k.cfg.Wait, defaultWait))
	defer patience.Stop()
	select {
	case <-r.decided:
	case <-ctx.Done():
	case <-patience.C:
		k.stopWaiting(k.committee.markLate)
	}
}

// stopWaiting makes a change after which the committee is not prompt, and publishes what was held back for it.
func (k *collector) stopWaiting(change func()) {
	wasPrompt := k.committee.prompt()
	change()
	if !wasPrompt {
		return
	}
	for c := range k.certs.all() {
		k.publisher.update(c)
	}
}

// decide staples a round's cosignatures, or has it repeated if the committee is down.
func (k *collector) decide(r *round, outcome cosigning.Outcome) {
	defer close(r.decided)
	if k.tasks.ctx.Err() != nil {
		r.outage = errClosed
		return
	}

	r.outage = k.committee.outageIn(outcome)
	for i, c := range r.certs {
		c.withFacts(func(f *facts) {
			b := &f.ballots[k.committee.index]
			b.answer(r.proofs[i], outcome.Certs[i])
			if r.outage != nil {
				b.asked = nil
			}
		})
	}
	if r.outage != nil {
		k.stopWaiting(func() { k.committee.failed(r.outage) })
		k.routine.push(r.certs...)
	} else if k.committee.quorumAnswered(outcome) {
		k.committee.succeeded()
	}
	k.noteMembers(outcome, func(int) bool { return true })
	k.publish(r, outcome)
	k.store.schedule(r.certs...)
}

// conclude acts on the answers that came after the round was decided.
func (k *collector) conclude(r *round, decided, final cosigning.Outcome) {
	if k.tasks.ctx.Err() == nil {
		k.noteMembers(final, func(i int) bool { return decided.Members[i].Pending })
		k.publish(r, final)
	}
}

func (k *collector) noteMembers(outcome cosigning.Outcome, isNew func(member int) bool) {
	for i, m := range outcome.Members {
		if !m.Pending && isNew(i) {
			k.committee.noteMember(i, m)
		}
	}
}

func (k *collector) publish(r *round, outcome cosigning.Outcome) {
	for i, c := range r.certs {
		k.noteRefusals(c, outcome.Certs[i], outcome.Members)
		k.publisher.update(c)
	}
}

func (k *collector) noteRefusals(c *cert, outcome cosigning.CertOutcome, members []cosigning.MemberOutcome) {
	var news []veto
	c.withFacts(func(f *facts) {
		switch {
		case f.revoked:
		case outcome.Revoked != nil:
			f.revoked = true
			f.shown = fmt.Errorf("cosigner %s shows that %v", outcome.Revoked.Member.Name(), outcome.Revoked.Shown)
		default:
			news = f.ballots[k.committee.index].updateVetoes(outcome.Refusals, members)
		}
	})
	for _, v := range news {
		k.committee.noteVeto(c, v)
	}
}
