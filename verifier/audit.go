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
	dropped atomic.Int64
}

type accepted struct {
	leaf, issuer *x509.Certificate
	evidence     *evidence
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

// add queues e unless it has been queued before. It never blocks, and a may be nil.
func (a *auditor) add(c claim, e *evidence) {
	if a == nil || e.audited.Load() || e.audited.Swap(true) {
		return
	}
	select {
	case a.queue <- accepted{c.leaf, c.issuer, e}:
	default:
		e.audited.Store(false) // the next handshake tries again
		a.dropped.Add(1)
	}
}

// run empties the queue until stopped is done, and then once more.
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
			if !a.deliver(ctx, next) {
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
	if n := a.dropped.Swap(0); n > 0 {
		a.fail(nil, fmt.Errorf("the staples of %d handshakes were left out because the auditor is too slow", n))
	}
}

// deliver returns false if the monitor did not take the staples.
func (a *auditor) deliver(ctx context.Context, next accepted) bool {
	var gossip api.Gossip
	for _, s := range next.evidence.staples {
		if s.Err != nil {
			continue
		}
		gossip.Staples = append(gossip.Staples, api.SeenStaple{Staple: s.encoded, Certificate: next.leaf.Raw, Issuer: next.issuer.Raw})
		if a.audit == nil {
			continue
		}
		if err := a.audit(ctx, Observation{s.Head, bytes.Clone(s.encoded), next.leaf, next.issuer}); err != nil {
			a.fail(next.leaf, err)
		}
	}
	if a.monitor == nil {
		return true
	}
	_, err := a.monitor.Gossip(ctx, gossip)
	if err != nil {
		next.evidence.audited.Store(false)
		a.fail(next.leaf, fmt.Errorf("sending staples to the monitor: %w", err))
	}
	return err == nil
}

func (a *auditor) fail(leaf *x509.Certificate, err error) {
	a.report(Failure{Certificate: leaf, Err: fmt.Errorf("ctstaple: %w: %w", ErrAudit, err)})
}
