// Package verifier makes a TLS peer prove that its certificate is current.
//
// A [Verifier] checks the staples in a handshake against the logs that it trusts, with no network
// call, after ordinary chain validation and never in place of it. Pick the hook by what you have:
//
//   - an HTTP client: [Verifier.Transport], under which no request starts without a fresh proof
//   - any other client, gRPC and QUIC included: [Verifier.TLSConfig], under which no handshake
//     completes without one
//   - a server that asks for client certificates: [Verifier.ServerTLSConfig]
//   - room for one callback only: [Verifier.VerifyConnection] or [Verifier.VerifyPeerCertificate]
//
// [Verifier.Check] explains the verdict on a connection, and says until when it holds.
package verifier

import (
	"context"
	"crypto/x509"
	"fmt"
	"sync"
)

// A Failure is a refusal, or a failure of background work.
type Failure struct {
	// Host is the server that was refused, if that is known.
	Host string

	// Certificate is the peer's certificate, if there is one.
	Certificate *x509.Certificate

	// Err wraps one of this package's errors. Those of background work are [ErrRevocationList]
	// and [ErrAudit].
	Err error
}

// A Verifier enforces one policy. It is safe for concurrent use; share it, to share its cache.
type Verifier struct {
	hosts      hostSet
	enforcer   *enforcer
	resumption *resumption

	stop       context.CancelFunc
	background sync.WaitGroup // the pollers and the auditor
}

// New returns a Verifier. It starts background work only for PollRevocations, Audit and
// MonitorURL; [Verifier.Close] ends that.
func New(cfg Config) (*Verifier, error) {
	if err := cfg.validate(); err != nil {
		return nil, fmt.Errorf("verifier: %w", err)
	}
	cfg.setDefaults()

	checker, err := newChecker(cfg)
	if err != nil {
		return nil, fmt.Errorf("verifier: %w", err)
	}
	hosts, err := parseHosts(cfg.Hosts)
	if err != nil {
		return nil, fmt.Errorf("verifier: %w", err)
	}
	auditor, err := newAuditor(cfg)
	if err != nil {
		return nil, fmt.Errorf("verifier: %w", err)
	}
	var revoked []*revocations
	if cfg.PollRevocations > 0 {
		for _, log := range cfg.Logs {
			revoked = append(revoked, &revocations{log: log})
		}
	}
	policy := newPolicy(cfg, revoked)
	resumption := newResumption(cfg, checker, policy)
	enforcer := &enforcer{
		chains: cfg.Chains, checker: checker, policy: policy, resumption: resumption, auditor: auditor,
		report: cfg.Report, reportOnly: cfg.ReportOnly, now: cfg.Now,
	}

	ctx, stop := context.WithCancel(context.Background())
	v := &Verifier{hosts: hosts, enforcer: enforcer, resumption: resumption, stop: stop}
	for _, r := range revoked {
		poller := newPoller(cfg, r)
		v.background.Go(func() { poller.run(ctx) })
	}
	if auditor != nil {
		v.background.Go(func() { auditor.run(ctx) })
	}
	return v, nil
}

// Close stops the background work, after giving staples that wait for an auditor two seconds to
// get there. The hooks go on working, with the revocations known so far. The error is always nil.
func (v *Verifier) Close() error {
	v.stop()
	v.background.Wait()
	return nil
}
