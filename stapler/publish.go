package stapler

import (
	"cmp"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/proof"
)

// gatherFor returns how long a certificate's first staple waits for those of other logs, so that a
// client that requires several, or trusts only another, is not shown just one. A distant log needs
// about four round trips. It ends before the handshakes' wait does, which would count that log as down.
func gatherFor(wait time.Duration) time.Duration {
	const shortest = 250 * time.Millisecond
	return max(shortest, min(wait, defaultWait)*3/4)
}

// A publisher turns what is known of a certificate into its State and into the bundle that
// handshakes send, and tells the operator when the state changes.
type publisher struct {
	cfg        *Config
	tasks      *tasks
	logs       []*logState
	committees []*committeeState
	revoked    *revocations
}

// A publication is all that passes between the keeper and the handshakes of one certificate.
type publication struct {
	bundle  atomic.Pointer[bundle] // nil if there is no staple to send
	changed chan struct{}          // signalled at each update
	wait    waitGate               // lets handshakes wait for a bundle
}

// update publishes what is known of c. It is called after every change, and is cheap if there was none.
func (p *publisher) update(c *cert) { p.publish(c, true) }

// publishNow is update, except that a first staple does not wait for those of other logs.
func (p *publisher) publishNow(c *cert) { p.publish(c, false) }

func (p *publisher) publish(c *cert, mayGather bool) {
	var before, after State
	var changed []*committeeState
	c.withFacts(func(f *facts) {
		before = f.state
		p.offerLatest(f)
		after = p.rebundle(c, f, mayGather)
		f.state = after
		changed = p.updateLapses(f)
	})
	if after == Stapled {
		c.published.wait.reset()
	}
	signal(c.published.changed)
	for _, committee := range changed {
		p.announceLapse(c, committee)
	}
	if after == before {
		return
	}

	if after == Revoked {
		p.revoked.add(c)
	}
	if c.needsReplacing() {
		defer p.revoked.toReplace.push(c) // so that the operator hears of the revocation first
	}
	p.announce(c, before, after)
}

// rebundle sets c's bundle, and returns its new state.
func (p *publisher) rebundle(c *cert, f *facts, mayGather bool) State {
	now := p.cfg.Now()
	if final, ok := finalState(c, f, now); ok {
		c.published.bundle.Store(nil)
		return final
	}

	old := c.published.bundle.Load()
	expecting := p.expecting(c, f, now)
	if mayGather && f.hasStaple(now) && expecting && !old.valid(now) {
		if !f.gathering {
			f.gathering = p.tasks.spawn(func() {
				sleep(p.tasks.ctx, gatherFor(p.cfg.Wait))
				p.publishNow(c)
			})
		}
		return f.state
	}
	f.gathering = false

	staples, scts := p.choose(f, now)
	b, err := newBundle(p.cfg, old, staples, scts)
	if err != nil {
		p.cfg.Logger.Error("cannot encode a staple", "names", c.names(), "error", err)
		b = old
	} else if b != nil && b.cut && (old == nil || !old.cut) {
		p.cfg.Logger.Warn("a proof of presence is too long to staple; clients that require one will refuse it", "names", c.names())
	}
	c.published.bundle.Store(b)

	switch {
	case b.valid(now):
		return Stapled
	case expecting && (f.state == Pending || f.state == Excluded):
		return Pending
	}
	return Unstapled
}

// choose returns the staples and the real SCTs that handshakes are to get.
func (p *publisher) choose(f *facts, now time.Time) (staples []stapling.Staple, scts [][]byte) {
	for i, sl := range f.slots {
		if !stapling.Servable(sl.offered, now) {
			continue
		}
		var cosigned []stapling.Cosigned
		for _, committee := range p.logs[i].committees {
			cosigned = append(cosigned, f.ballots[committee.index].cosigned)
		}
		staples = append(staples, stapling.Choose(sl.offered, cosigned, now)...)
		if p.cfg.SCT && sl.sct != nil {
			scts = append(scts, sl.sct)
		}
	}
	return staples, scts
}

// finalState returns the state of a certificate that no answer from a log can give a staple.
func finalState(c *cert, f *facts, now time.Time) (State, bool) {
	switch {
	case c.unusable != nil:
		return Unstapled, true
	case c.excluded:
		return Excluded, true
	case f.revoked:
		return Revoked, true
	case now.After(c.leaf().NotAfter):
		return Expired, true
	}
	return Pending, false
}

// expecting reports whether a staple that c lacks may be about to arrive, from a log, a
// committee or the storage.
func (p *publisher) expecting(c *cert, f *facts, now time.Time) bool {
	for i, log := range p.logs {
		sl := f.slots[i]
		heldBack := sl.valid(now) && !stapling.Servable(sl.offered, now)
		if heldBack || sl.awaitsAnswer(now) && (log.failure() == nil || !c.stored.isLoaded()) {
			return true
		}
	}
	return !c.stored.isLoaded() && slices.ContainsFunc(f.ballots, func(b ballot) bool { return !stapling.Servable(b.cosigned.Proofs, now) })
}

// worthWaiting reports whether c has no valid bundle, but may have one soon.
func (p *publisher) worthWaiting(c *cert) (worth bool) {
	c.withFacts(func(f *facts) {
		now := p.cfg.Now()
		if _, final := finalState(c, f, now); !final && !c.published.bundle.Load().valid(now) {
			worth = p.expecting(c, f, now) || f.hasStaple(now)
		}
	})
	return worth
}

func (p *publisher) status(c *cert) Status {
	status := Status{Names: c.names(), ReplaceErr: c.replacement.problem()}
	if c.unusable == nil {
		status.Leaf = c.leaf()
	}
	c.withFacts(func(f *facts) {
		status.ID = f.id
		status.State = f.state
		_, final := finalState(c, f, p.cfg.Now())
		for i, log := range p.logs {
			staple := Staple{Log: log.identity, Err: c.unusable}
			sl := f.slots[i]
			if !final {
				staple.Err = cmp.Or(sl.refusal, log.failure())
			}
			if !final && sl.proofs != nil && sl.proofs.Status == proof.Current {
				staple.Signed = sl.proofs.Head.Time()
				staple.Expiry = sl.proofs.Head.Expiry(0)
			}
			status.Staples = append(status.Staples, staple)
		}
		for _, committee := range p.committees {
			cosignature := Cosignature{Committee: committee.identity}
			if !final {
				cosignature = f.ballots[committee.index].status(committee)
			}
			status.Cosignatures = append(status.Cosignatures, cosignature)
		}
	})
	return status
}

// announce tells the operator of a change of state.
func (p *publisher) announce(c *cert, before, after State) {
	logger := p.cfg.Logger
	names := c.names()
	switch after {
	case Stapled:
		if before == Pending {
			logger.Debug("the certificate is stapled", "names", names)
		} else {
			logger.Info("the certificate is stapled", "names", names)
		}
		p.cfg.emit(Event{Kind: EventStapled, Names: names})
	case Unstapled:
		var causes []error
		for _, staple := range p.status(c).Staples {
			causes = append(causes, staple.Err)
		}
		err := cmp.Or(errors.Join(causes...), errors.New("its last staple has expired"))
		logger.Error("serving the certificate without a staple; enforcing clients will refuse it", "names", names, "error", err)
		p.cfg.emit(Event{Kind: EventUnstapled, Names: names, Err: err})
	case Revoked:
		shown := c.snapshot().shown
		if shown != nil {
			logger = logger.With("reason", shown)
		}
		logger.Error("the certificate has been revoked, and is no longer stapled", "names", names)
		p.cfg.emit(Event{Kind: EventRevoked, Names: names, Err: shown})
	}
}
