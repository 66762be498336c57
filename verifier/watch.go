package verifier

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// Watch calls end, once and on a goroutine of its own, when the peer of an open connection can no
// longer be shown to be current. cs is the connection's state after the handshake. Call stop when
// the connection closes; until then a watch holds the peer's certificates, and no goroutine.
// stop does not wait for a call of end that has begun.
//
// A peer is current for as long as its staple is fresh. With FollowRevocations or PollRevocations
// it stays so while the log's feed arrives without a gap, and with Fetch while the logs prove it.
// Under a committee only Fetch keeps it so. A revocation ends that at once, and so does the
// certificate's expiry.
//
// Watch works whatever Config.Disconnect says. Report is told of each call of end, and under
// ReportOnly is told instead. A client that sent no certificate is left alone. Config.Hosts does not
// apply, because cs does not say which side chose the name: a client asks [Verifier.Enforces] first.
func (v *Verifier) Watch(cs tls.ConnectionState, end func(reason error)) (stop func()) {
	if cs.HandshakeComplete && len(cs.PeerCertificates) == 0 {
		return func() {}
	}
	p, shown := v.enforcer.check(&cs)
	sent := cs.PeerCertificates
	return v.watcher.add(p, shown, socket{}, func(reason error) {
		refused := v.enforcer.refuse("", p, reason)
		if refused != nil {
			end(refusal(sent, refused))
		}
	})
}

const (
	// watchInterval is how often the clock is read while there are watches. A timer could not be
	// set for the next one that is due: Config.Now may jump, as a real clock does after a sleep.
	watchInterval = 100 * time.Millisecond

	// ticksPerSweep is how many of those intervals pass between two looks for closed sockets.
	ticksPerSweep = 10
)

// A watch is one open connection. The watcher's lock guards the fields that change.
type watch struct {
	peer     peer
	evidence evidence
	socket   socket
	added    time.Time // by the real clock
	end      func(reason error)

	deadline time.Time // of its grace, by the real clock; zero while the peer is current
	due      time.Time // of the next review
	index    int       // in the schedule; negative once the watch is over
}

// A watcher reviews each open connection when there is news of its certificate, and when its proof
// needs renewing. It has one timer for them all.
type watcher struct {
	judge *judge
	pace  pace
	now   func() time.Time

	mu        sync.Mutex // guards the rest
	schedule  schedule
	grace     grace
	ticks     uint
	ticking   bool      // the timer is set
	prolonged time.Time // when all watches were last carried forward
}

func newWatcher(cfg Config, j *judge) *watcher {
	return &watcher{judge: j, pace: newPace(cfg), now: cfg.Now, grace: newGrace(cfg)}
}

// add starts a watch, which stops by itself if the socket closes. end is called at most once, on a
// goroutine of its own.
func (w *watcher) add(p peer, shown *peerProofs, under socket, end func(reason error)) (stop func()) {
	added := &watch{peer: p, evidence: evidence{shown: shown, open: true}, socket: under, added: time.Now(), end: end}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.schedule.add(added)
	w.review(added)
	w.keepTicking()

	return func() { w.remove(added) }
}

func (w *watcher) remove(c *watch) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.schedule.remove(c)
}

// readClock returns the time. The caller holds the lock.
func (w *watcher) readClock() time.Time {
	now := w.now()
	w.grace.observe(now)
	return now
}

// news reviews the connections of certificates that have been revoked or fetched.
func (w *watcher) news(ids []proof.CertID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, id := range ids {
		for affected := range w.schedule.byID[id] {
			w.review(affected)
		}
	}

	// A follower forgets old revocations, and then cannot vouch across them. It forgets only after
	// this call, so it is enough that no watch's proof is left far behind.
	now := w.now()
	if now.Sub(w.prolonged).Abs() > w.pace.lead {
		w.prolonged = now
		for _, each := range w.schedule.all() {
			w.review(each)
		}
	}
}

func (w *watcher) keepTicking() {
	if !w.ticking && !w.schedule.isEmpty() {
		w.ticking = true
		time.AfterFunc(watchInterval, w.tick)
	}
}

func (w *watcher) tick() {
	// The sockets are looked at with no lock held, so that handshakes do not wait for it.
	for _, c := range w.toSweep() {
		if c.socket.isClosed() {
			w.remove(c)
		}
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	for _, due := range w.schedule.dueBy(w.readClock()) {
		w.review(due)
	}
	w.ticking = false
	w.keepTicking()
}

// toSweep counts a tick, and returns the watches if it is time to look for closed sockets.
func (w *watcher) toSweep() []*watch {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ticks++
	if w.ticks%ticksPerSweep != 0 {
		return nil
	}
	return w.schedule.all()
}

// review ends a watch, or sets when to look at it again.
func (w *watcher) review(c *watch) {
	now := w.readClock()
	r := w.rule(c, now)
	if r.err == nil {
		c.deadline = time.Time{}
		w.schedule.move(c, earlier(w.renew(c, r.until, now), c.peer.leaf.NotAfter))
		return
	}

	if c.deadline.IsZero() {
		c.deadline = w.grace.deadline(c.added)
	}
	if r.mayChange() && time.Now().Before(c.deadline) {
		w.renew(c, now, now)
		w.schedule.move(c, time.Time{})
		return
	}
	w.schedule.remove(c)
	go c.end(r.err)
}

// rule judges a connection. The watch holds on to the best fetched proofs that it has seen, since
// the fetcher may drop them and the feed prolongs them.
func (w *watcher) rule(c *watch, now time.Time) ruling {
	if leaf := c.peer.leaf; leaf != nil && now.After(leaf.NotAfter) {
		return ruling{evidence: c.evidence, err: expired(leaf)}
	}
	r := w.judge.rule(c.evidence, now)
	record := w.judge.fetcher.lookup(c.evidence.shown)
	if record == nil {
		return r
	}

	latest := w.judge.rule(evidence{shown: c.evidence.shown, fetched: record.proofs, open: true}, now)
	if record.proofs.anyRevoked() || latest.until.After(r.until) {
		c.evidence = latest.evidence
		return latest
	}
	if r.mayChange() {
		return latest // for its reason; the feed may yet prolong the older proofs
	}
	return r
}

// renew has a new proof fetched if the one that lasts until then is running out, and returns when
// to look again.
func (w *watcher) renew(c *watch, until, now time.Time) time.Time {
	if !until.Before(c.evidence.shown.notAfter) {
		return until // no proof would last longer
	}
	if begin := until.Add(-w.pace.lead); now.Before(begin) {
		return begin
	}
	if f := w.judge.fetcher; f != nil {
		underway := f.refresh(newSubject(c.peer, c.evidence.shown))
		if !underway {
			return now
		}
	}
	return earlier(until, now.Add(w.pace.retry))
}

func expired(leaf *x509.Certificate) error {
	return fmt.Errorf("ctstaple: %w at %s (the peer must connect again with a new one)", ErrExpired, leaf.NotAfter.UTC().Format(time.RFC3339))
}
