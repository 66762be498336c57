package stapler

import (
	"cmp"
	"errors"

	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/proof"
)

// offerLatest lets handshakes have each log's latest proofs, once the log's prompt committees have
// answered for them. Otherwise a first handshake would lack its cosignatures, and every refresh
// would send two staples for a moment.
func (p *publisher) offerLatest(f *facts) {
	for i, sl := range f.slots {
		ready := sl.proofs
		for _, committee := range p.logs[i].committees {
			if ready == nil || ready.Status != proof.Current || !committee.prompt() {
				continue
			}
			if answered := f.ballots[committee.index].answered; answered == nil || stapling.Supersedes(ready, answered) {
				ready = answered
			}
		}
		f.offer(i, ready)
	}
}

// updateLapses returns the committees whose cosigned staple a stapled certificate has just lost or regained.
func (p *publisher) updateLapses(f *facts) (changed []*committeeState) {
	if f.state != Stapled {
		return nil
	}
	for _, committee := range p.committees {
		b := &f.ballots[committee.index]
		valid := stapling.Servable(b.cosigned.Proofs, p.cfg.Now())
		answerDue := b.answered != f.slots[committee.log.index].proofs && committee.prompt()
		neverAsked := b.answered == nil && f.slots[committee.log.index].proofs == nil
		if valid && b.lapsed || !valid && !b.lapsed && !answerDue && !neverAsked {
			b.lapsed = !valid
			changed = append(changed, committee)
		}
	}
	return changed
}

func (p *publisher) announceLapse(c *cert, committee *committeeState) {
	event := Event{Kind: EventCosigned, Names: c.names(), Log: committee.log.identity, Committee: committee.identity}
	b := c.ballot(committee.index)
	if b.lapsed {
		event.Kind = EventUncosigned
		event.Err = cmp.Or(b.status(committee).Err, committee.log.failure(), errors.New("no quorum has answered in time"))
		p.cfg.Logger.Error("serving the certificate without a committee's cosignature; clients that require it will refuse the certificate",
			"names", event.Names, "committee", committee.name(), "error", event.Err)
	} else {
		p.cfg.Logger.Info("the certificate is cosigned", "names", event.Names, "committee", committee.name())
	}
	p.cfg.emit(event)
}
