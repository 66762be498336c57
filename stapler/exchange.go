package stapler

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// An exchange gets the proofs of one batch from one log. It is the library's [stapling.Exchange].
type exchange struct {
	cfg       *Config
	log       *logState
	submitter *submitter
	publisher *publisher
	cosign    func(...*cert) // queues certificates for the log's committees

	unfinished []*cert // at first the whole batch, and then those of it that need a submission
}

// run returns, on a failure, the certificates to try again. A refusal is not a failure.
func (e *exchange) run(ctx context.Context) (left []*cert, err error) {
	unproved, err := stapling.Obtain(ctx, e, e.unfinished)
	if err != nil {
		return e.unfinished, err
	}
	unproved = slices.DeleteFunc(unproved, func(c *cert) bool { return c.slot(e.log.index).refusal != nil })
	if len(unproved) > 0 {
		return unproved, fmt.Errorf("the log took the certificate for %s, but gives no proof for it", unproved[0].names()[0])
	}
	return nil, nil
}

// Prove adopts the proofs that the log has, and returns the certificates for which it has none.
func (e *exchange) Prove(ctx context.Context, certs []*cert) (unknown []*cert, err error) {
	var asked []*cert
	var ids []logclient.Cert
	for _, c := range certs {
		if id, ok := c.identified(); ok && !e.withheld(c) {
			asked = append(asked, c)
			ids = append(ids, id)
		} else {
			unknown = append(unknown, c)
		}
	}

	proofs, err := e.log.client.Prove(ctx, ids)
	if err != nil || len(proofs) == 0 {
		return unknown, err
	}
	e.log.hasHead.Store(true)
	for i, p := range proofs {
		if p.Status == proof.Unknown {
			unknown = append(unknown, asked[i])
		} else {
			asked[i].adopt(e.log.index, &p)
		}
	}

	// The operator should hear of a log that has stopped signing before its staples run out.
	if age := e.cfg.Now().Sub(proofs[0].Head.Time()); age > e.log.identity.ValidFor()/2 {
		return unknown, fmt.Errorf("%w: the log's latest head was signed %v ago", proof.ErrTooOld, age.Round(time.Second))
	}
	return unknown, nil
}

// Submit sends the unknown certificates, and also those that lack an SCT, which only a submission
// brings. The rest of the batch is published first, so that it does not wait for them.
func (e *exchange) Submit(ctx context.Context, unknown []*cert) (askAgain []*cert, err error) {
	var submit, proved []*cert
	for _, c := range e.unfinished {
		if slices.Contains(unknown, c) || e.lacksSCT(c) {
			submit = append(submit, c)
		} else {
			proved = append(proved, c)
			e.publisher.update(c)
		}
	}
	if len(submit) > 0 {
		e.cosign(proved...)
	}
	e.unfinished = submit

	err = e.submitter.submitAll(ctx, submit)
	return slices.DeleteFunc(unknown, e.withheld), err
}

func (e *exchange) lacksSCT(c *cert) bool {
	return e.cfg.SCT && c.slot(e.log.index).sct == nil && c.wanted(e.cfg.Now())
}

// withheld reports whether c is one that the log must not see, not even by its ID.
func (e *exchange) withheld(c *cert) bool { return isLocalRefusal(c.slot(e.log.index).refusal) }

// isLocalRefusal reports whether the client itself refused to send a chain, as it does with one
// that leads to none of the log's roots.
func isLocalRefusal(err error) bool {
	refusal, ok := errors.AsType[*logclient.Error](err)
	return ok && refusal.StatusCode == 0
}
