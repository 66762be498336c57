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
//
// A peer is current for as long as its staple is fresh. With FollowRevocations or PollRevocations
// it stays so while the log's feed arrives without a gap, and with Fetch while the logs prove it.
// A revocation ends that at once, and so does the certificate's expiry.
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
	return v.watcher.add(p, shown, func(reason error) {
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

	// lapseGrace is how long a connection whose proof has lapsed waits for one that may be on its way.
	lapseGrace = 2 * time.Second
)

// A watch is one open connection. The watcher's lock guards the fields that change.
type watch struct {
	peer     peer
	evidence evidence
	end      func(reason error)

	lapsed time.Time // by the real clock; zero while the peer is current
	due    time.Time // of the next review
	index  int       // in the schedule; negative once the watch is over
}

// A watcher reviews each open connection when there is news of its certificate, and when its proof
// needs renewing. It has one timer for them all.
type watcher struct {
	judge *judge
	pace  pace
	grace time.Duration
	now   func() time.Time

	mu        sync.Mutex // guards the rest
	schedule  schedule
	ticking   bool      // the timer is set
	prolonged time.Time // when all watches were last carried forward
}

func newWatcher(cfg Config, j *judge) *watcher {
	w := &watcher{judge: j, pace: newPace(cfg), now: cfg.Now}
	if cfg.FollowRevocations || cfg.PollRevocations > 0 {
		w.grace = lapseGrace
	}
	if cfg.Fetch {
		w.grace = max(w.grace, cfg.FetchTimeout)
	}
	return w
}

// add starts a watch. end is called at most once, on a goroutine of its own.
func (w *watcher) add(p peer, shown *peerProofs, end func(reason error)) (stop func()) {
	added := &watch{peer: p, evidence: evidence{shown: shown, open: true}, end: end}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.schedule.add(added)
	w.review(added)
	w.keepTicking()

	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.schedule.remove(added)
	}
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
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, due := range w.schedule.dueBy(w.now()) {
		w.review(due)
	}
	w.ticking = false
	w.keepTicking()
}

// review ends a watch, or sets when to look at it again.
func (w *watcher) review(c *watch) {
	now := w.now()
	r := w.rule(c, now)
	if r.err == nil {
		c.lapsed = time.Time{}
		w.schedule.move(c, earlier(w.renew(c, r.until, now), c.peer.leaf.NotAfter))
		return
	}

	if c.lapsed.IsZero() {
		c.lapsed = time.Now()
	}
	if r.mayChange() && time.Since(c.lapsed) < w.grace {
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
	if record.proofs.anyRevoked() || latest.until.After(r.until) || r.mayChange() {
		c.evidence = latest.evidence
		return latest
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
