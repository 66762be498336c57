package monitor

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

const peerTimeout = 10 * time.Second

// A Message is the gossip that a monitor takes: what verifiers send, and what other clients of a
// log may hold. Each list has at most api.MaxGossip items.
type Message struct {
	api.Gossip
	Absences []SeenAbsence `json:"absences,omitempty"`
	SCTs     []SeenSCT     `json:"scts,omitempty"`
}

// SeenAbsence is a proof of absence with the certificate that it was given for, in DER.
type SeenAbsence struct {
	api.Absence
	Certificate []byte `json:"certificate"`
	Issuer      []byte `json:"issuer"`
}

// SeenSCT is an SCT as TLS carries it, with its certificate or precertificate, in DER.
type SeenSCT struct {
	SCT         []byte `json:"sct"`
	Certificate []byte `json:"certificate"`
	Issuer      []byte `json:"issuer"`
}

// receive puts what the monitor's log has said into the judge's inbox, and passes over what is
// about other logs. A bad item spoils no other. It is safe for concurrent use.
func (m *Monitor) receive(in *Message) error {
	inbox := m.judge.Inbox()
	var errs []error
	for _, head := range in.Heads {
		errs = append(errs, inbox.AddHead(head))
	}
	for _, seen := range in.Staples {
		errs = append(errs, inbox.AddStaple(seen))
	}
	for _, seen := range in.Absences {
		errs = append(errs, inbox.AddAbsence(seen.Absence, seen.Certificate, seen.Issuer))
	}
	for _, seen := range in.SCTs {
		errs = append(errs, inbox.AddSCT(seen.SCT, seen.Certificate, seen.Issuer))
	}

	errs = slices.DeleteFunc(errs, func(err error) bool { return errors.Is(err, proof.ErrUnknownLog) })
	return errors.Join(errs...)
}

// latestHeads returns what monitors tell their peers. It is safe for concurrent use.
func latestHeads(monitors ...*Monitor) (out api.Gossip) {
	for _, m := range monitors {
		if head := m.history.Head(); head != nil && len(out.Heads) < api.MaxGossip {
			out.Heads = append(out.Heads, head.Signed().Bytes())
		}
	}
	return out
}

// exchangeHeads swaps heads with the peers. A peer that is away is no fault of the log's, so it
// does not fail the poll.
func (m *Monitor) exchangeHeads(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, peerTimeout)
	defer cancel()

	var wg sync.WaitGroup
	for _, peer := range m.cfg.Peers {
		wg.Go(func() {
			client := &api.Client{URL: peer, HTTP: m.cfg.HTTP}
			in, err := client.Gossip(ctx, latestHeads(m))
			if err == nil {
				err = m.receive(&Message{Gossip: api.Gossip{Heads: in.Heads[:min(len(in.Heads), api.MaxGossip)]}})
			}
			if err != nil {
				m.cfg.Logger.Warn("no exchange of heads", "peer", peer, "cause", err)
			}
		})
	}
	wg.Wait()
}
