package stapler

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// maxSubmissions is how many submissions a lane has in flight. They cannot be batched.
	maxSubmissions = 8

	// anchorWait is how long the first fetch waits for a stored head to hold the log to.
	anchorWait = 500 * time.Millisecond
)

// fetchAll returns the first failure, or else the refusals.
func (src *source) fetchAll(ctx context.Context, certs []*cert) error {
	var refusals []error
	for batch := range slices.Chunk(certs, api.MaxBatch) {
		if _, err := src.fetch(ctx, batch); err != nil {
			return fmt.Errorf("log %s: %w", src.log.URL(), err)
		}
		for _, c := range batch {
			if err := c.slot(src.index).refusal; err != nil {
				refusals = append(refusals, fmt.Errorf("log %s: certificate for %s: %w", src.log.URL(), c.names()[0], err))
			}
		}
	}
	return errors.Join(refusals...)
}

// fetch refreshes a batch and records how the log did. On a failure it returns what to try again.
func (src *source) fetch(ctx context.Context, batch []*cert) (left []*cert, err error) {
	now := src.s.cfg.Now()
	wanted := slices.DeleteFunc(slices.Clone(batch), func(c *cert) bool { return !c.wanted(now) })
	if len(wanted) > 0 {
		src.awaitAnchor(ctx, wanted[0])
		if left, err = src.exchange(ctx, wanted); err == nil {
			src.succeeded()
		} else if ctx.Err() == nil {
			src.failed(err)
		}
	}
	for _, c := range batch {
		src.s.update(c)
	}
	src.s.toStore.push(wanted...)
	return left, err
}

func (src *source) awaitAnchor(ctx context.Context, c *cert) {
	if src.anchored.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, anchorWait)
	defer cancel()
	select {
	case <-c.loaded:
	case <-ctx.Done():
	}
}

// exchange asks for proofs first, since most certificates are logged already, and submits the rest.
func (src *source) exchange(ctx context.Context, batch []*cert) (left []*cert, err error) {
	unknown, err := src.prove(ctx, batch)
	if err != nil {
		return batch, err
	}
	var submit []*cert
	for _, c := range batch {
		if slices.Contains(unknown, c) || src.s.cfg.SCT && c.slot(src.index).sct == nil && c.wanted(src.s.cfg.Now()) {
			submit = append(submit, c)
		} else {
			src.s.update(c)
		}
	}

	// One certificate's failure must not keep those that were taken from their staples.
	submitErr := src.submitAll(ctx, submit)
	unproved, err := src.prove(ctx, slices.DeleteFunc(unknown, func(c *cert) bool { return isUnsent(c.slot(src.index).refusal) }))
	if err = errors.Join(submitErr, err); err != nil {
		return submit, err
	}
	if unproved = slices.DeleteFunc(unproved, func(c *cert) bool { return c.slot(src.index).refusal != nil }); len(unproved) > 0 {
		return unproved, fmt.Errorf("the log took the certificate for %s, but gives no proof for it", unproved[0].names()[0])
	}
	return nil, nil
}

// isUnsent reports whether a refusal is the client's own, for a chain that the log must not see.
func isUnsent(err error) bool {
	refusal, ok := errors.AsType[*logclient.Error](err)
	return ok && refusal.StatusCode == 0
}

// prove adopts the proofs that the log has, and returns the certificates for which it has none.
func (src *source) prove(ctx context.Context, batch []*cert) (unknown []*cert, err error) {
	var asked []*cert
	var ids []logclient.Cert
	for _, c := range batch {
		if id, ok := c.identified(); ok && !isUnsent(c.slot(src.index).refusal) {
			asked, ids = append(asked, c), append(ids, id)
		} else {
			unknown = append(unknown, c)
		}
	}
	proofs, err := src.client.Prove(ctx, ids)
	if err != nil || len(proofs) == 0 {
		return unknown, err
	}
	src.anchored.Store(true)
	for i, p := range proofs {
		if p.Status == proof.Unknown {
			unknown = append(unknown, asked[i])
		} else {
			asked[i].adopt(src.index, &p)
		}
	}
	// A log that is stuck should be heard of before its staples run out.
	if age := src.s.cfg.Now().Sub(proofs[0].Head.Time()); age > src.log.ValidFor()/2 {
		return unknown, fmt.Errorf("%w: the log's latest head was signed %v ago", proof.ErrTooOld, age.Round(time.Second))
	}
	return unknown, nil
}

// submitAll stops at the first failure. A refusal is not one.
func (src *source) submitAll(ctx context.Context, certs []*cert) error {
	if len(certs) == 0 {
		return nil
	}
	// The first goes alone, so that the others find the log's roots already fetched.
	if err := src.submit(ctx, certs[0]); err != nil {
		return err
	}
	group, failed := errgroup.WithContext(ctx)
	group.SetLimit(maxSubmissions)
	for _, c := range certs[1:] {
		group.Go(func() error {
			if err := failed.Err(); err != nil {
				return err
			}
			return src.submit(ctx, c)
		})
	}
	return group.Wait()
}

func (src *source) submit(ctx context.Context, c *cert) error {
	receipt, err := src.client.Submit(ctx, c.chain)
	if refusal, ok := errors.AsType[*logclient.Error](err); err != nil && (!ok || refusal.Temporary()) {
		return err
	}
	c.mu.Lock()
	sl := &c.slots[src.index]
	news := err != nil && sl.refusal == nil && !c.revoked
	if err == nil {
		sl.sct, sl.refusal = receipt.SCT, nil
	} else if !c.revoked { // which another fetch may have proved meanwhile
		sl.refusal = err
	}
	c.mu.Unlock()

	// With one log, the change of state says it all.
	if news && len(src.s.sources) > 1 {
		src.s.cfg.Logger.Warn("the log does not take the certificate", "log", src.log.URL(), "names", c.names(), "error", err)
	}
	if isUnsent(err) {
		return nil
	}
	return src.findRoot(ctx, c)
}

// findRoot finds the issuer of a leaf that one of the log's roots issued directly. It is stored with
// the proofs, because they cannot be checked without it.
func (src *source) findRoot(ctx context.Context, c *cert) error {
	if _, ok := c.identified(); ok {
		return nil
	}
	if roots := src.roots.Load(); roots != nil {
		c.findIssuer(*roots)
		if _, ok := c.identified(); ok {
			return nil
		}
	}
	out, err := (&api.Client{URL: src.log.URL(), HTTP: src.s.cfg.HTTPClient}).Roots(ctx)
	if err != nil {
		return err
	}
	var roots []*x509.Certificate
	for _, der := range out.Certificates {
		if root, err := x509.ParseCertificate(der); err == nil {
			roots = append(roots, root)
		}
	}
	src.roots.Store(&roots)
	c.findIssuer(roots)
	return nil
}
