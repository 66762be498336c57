package verifier

import (
	"bytes"
	"context"
	"crypto/x509"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	auditQueue = 256
	auditGrace = 2 * time.Second // how long Close waits for the queue
	auditPause = time.Second     // after a monitor failed
)

// An Observation is a staple that verified, in a handshake that was accepted. The same one may be
// handed over more than once. Its receiver must not change the certificates.
type Observation struct {
	Head                *proof.Head
	Staple              []byte // encoded; see x509ext.Parse
	Certificate, Issuer *x509.Certificate
}

// An auditor hands accepted staples to the user's function and to a monitor.
type auditor struct {
	audit   func(context.Context, Observation) error
	monitor *api.Client
	report  func(Failure)
	queue   chan accepted
	dropped atomic.Int64 // handshakes that found the queue full, not yet reported
}

type accepted struct {
	leaf, issuer *x509.Certificate
	proofs       *peerProofs
}

func newAuditor(cfg Config) (*auditor, error) {
	if cfg.Audit == nil && cfg.MonitorURL == "" {
		return nil, nil
	}
	a := &auditor{audit: cfg.Audit, report: cfg.Report, queue: make(chan accepted, auditQueue)}
	if cfg.MonitorURL != "" {
		u, err := url.Parse(cfg.MonitorURL)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsAny(cfg.MonitorURL, "?#") {
			return nil, fmt.Errorf("MonitorURL must look like https://host[:port][/path], not %q", cfg.MonitorURL)
		}
		a.monitor = &api.Client{URL: strings.TrimRight(cfg.MonitorURL, "/"), HTTP: cfg.HTTPClient}
	}
	return a, nil
}

// add queues the proofs unless they have been queued before. It never blocks. a and proofs may be nil.
func (a *auditor) add(p peer, proofs *peerProofs) {
	if a == nil || proofs == nil || proofs.audited.Load() { // the usual case, which must not write to shared memory
		return
	}
	if !proofs.anyValid() {
		return // the peer was accepted on other proofs
	}
	queuedMeanwhile := proofs.audited.Swap(true)
	if queuedMeanwhile {
		return
	}
	select {
	case a.queue <- accepted{leaf: p.leaf, issuer: p.issuer, proofs: proofs}:
	default:
		proofs.audited.Store(false) // the next handshake tries again
		a.dropped.Add(1)
	}
}

// run delivers from the queue until stopped is done. What is queued then still has auditGrace.
func (a *auditor) run(stopped context.Context) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	context.AfterFunc(stopped, func() {
		select {
		case <-ctx.Done():
		case <-time.After(auditGrace):
			cancel()
		}
	})

	for ctx.Err() == nil && (stopped.Err() == nil || len(a.queue) > 0) {
		select {
		case <-stopped.Done():
		case next := <-a.queue:
			delivered := a.deliver(ctx, next)
			if !delivered {
				select {
				case <-stopped.Done():
				case <-time.After(auditPause):
				}
			}
		}
		a.reportDropped()
	}
	a.dropped.Add(int64(len(a.queue)))
	a.reportDropped()
}

func (a *auditor) reportDropped() {
	n := a.dropped.Swap(0)
	if n > 0 {
		a.fail(nil, fmt.Errorf("the staples of %d handshakes were left out because the auditor is too slow", n))
	}
}

// deliver returns false if the monitor did not take the staples.
func (a *auditor) deliver(ctx context.Context, next accepted) bool {
	var gossip api.Gossip
	for _, s := range next.proofs.staples {
		if s.Err != nil {
			continue
		}
		gossip.Staples = append(gossip.Staples, api.SeenStaple{Staple: s.encoded, Certificate: next.leaf.Raw, Issuer: next.issuer.Raw})
		if a.audit == nil {
			continue
		}
		seen := Observation{Head: s.Head, Staple: bytes.Clone(s.encoded), Certificate: next.leaf, Issuer: next.issuer}
		if err := a.audit(ctx, seen); err != nil {
			a.fail(next.leaf, err)
		}
	}

	if a.monitor == nil {
		return true
	}
	_, err := a.monitor.Gossip(ctx, gossip)
	if err != nil {
		next.proofs.audited.Store(false)
		a.fail(next.leaf, fmt.Errorf("sending staples to the monitor: %w", err))
	}
	return err == nil
}

func (a *auditor) fail(leaf *x509.Certificate, err error) {
	a.report(Failure{Certificate: leaf, Err: fmt.Errorf("ctstaple: %w: %w", ErrAudit, err)})
}
