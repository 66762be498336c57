package stapler

import (
	"slices"
)

// inherit copies the certificates of old, and the health of the logs and committees that it has too.
func (k *keeper) inherit(old *keeper) {
	oldIndex := make([]int, len(k.logs)) // of each log, or -1
	for i, log := range k.logs {
		oldIndex[i] = slices.IndexFunc(old.logs, log.sameLog)
		if oldIndex[i] >= 0 {
			log.inherit(old.logs[oldIndex[i]])
		}
	}

	oldCommittee := make([]int, len(k.committees)) // likewise
	for i, committee := range k.committees {
		oldCommittee[i] = slices.IndexFunc(old.committees, committee.sameCommittee)
		if oldCommittee[i] >= 0 {
			committee.inherit(old.committees[oldCommittee[i]])
		}
	}

	sameEncoding := k.cfg.Carrier == old.cfg.Carrier && k.cfg.Compact == old.cfg.Compact && len(k.logs) == len(old.logs)
	for was := range old.certs.all() {
		c := newCert(k.cfg, was.identity)
		c.inherit(was, oldIndex, oldCommittee)
		c.replacement.inherit(&was.replacement)
		c.usage.inherit(&was.usage, func() bool { return k.cfg.serving(c) })
		if sameEncoding {
			c.published.bundle.Store(was.published.bundle.Load())
		}
		k.publisher.publishNow(c)

		inserted := k.certs.insert(c)
		if inserted {
			k.resume(c)
		}
	}
}

// inherit copies the facts of was into c, which no other goroutine has yet.
func (c *cert) inherit(was *cert, oldIndex, oldCommittee []int) {
	old := was.snapshot()
	c.facts = facts{issuer: old.issuer, id: old.id, slots: c.facts.slots, ballots: c.facts.ballots, revoked: old.revoked, shown: old.shown, state: old.state}
	for i, j := range oldIndex {
		if j >= 0 {
			c.facts.slots[i] = old.slots[j]
		}
	}
	for i, j := range oldCommittee {
		if j < 0 {
			continue
		}
		b := old.ballots[j]
		if b.asked != b.answered {
			b.asked = nil // the answer will go to the old Stapler
		}
		c.facts.ballots[i] = b
	}
	if old.issuer == nil && !c.ignored() {
		c.findIssuer(c.chain)
	}
}

// resume queues the work that is due for an inherited certificate. The timers of a new Stapler start
// from zero, so frequent reloads would otherwise put off every refresh.
func (k *keeper) resume(c *cert) {
	k.store.schedule(c)
	if c.isRevoked() {
		k.revoked.add(c)
	}
	if c.needsReplacing() {
		k.revoked.toReplace.push(c)
	}
	for i, log := range k.logs {
		p := c.slot(i).proofs
		if p != nil {
			log.remember(p.Head)
		}
		if p == nil || k.cfg.Now().Sub(p.Head.Time()) > log.interval/2 {
			k.fetchers[i].schedule(c)
		}
		k.fetchers[i].scheduleCosigning(c)
	}
}
