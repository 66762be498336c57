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
//
// Four options in [Config] go further. FollowRevocations hears of each revocation as it happens.
// Disconnect, or [Verifier.Watch], ends open connections. Fetch admits peers that cannot staple.
// Committees stops taking a log's word, and asks for that of its cosigners too.
package verifier

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"sync"

	"github.com/ctstaple/ctstaple/proof"
)

// A Failure is a refusal, or a failure of background work.
type Failure struct {
	// Host is the server that was refused, if that is known.
	Host string

	// Certificate is the peer's certificate, if there is one.
	Certificate *x509.Certificate

	// Err wraps one of this package's errors. Those of background work are [ErrRevocationList],
	// [ErrAudit] and [ErrFetch].
	Err error
}

// errRenewal tells a failed renewal from a refusal, which may wrap [ErrFetch] too.
var errRenewal = errors.New("renewing a proof")

// Background reports whether f is a failure of background work, by which no peer was refused.
func (f Failure) Background() bool {
	return errors.Is(f.Err, ErrRevocationList) || errors.Is(f.Err, ErrAudit) || errors.Is(f.Err, errRenewal)
}

// A Verifier enforces one policy. It is safe for concurrent use; share it, to share its cache.
type Verifier struct {
	hosts        hostSet
	enforcer     *enforcer
	resumption   *resumption
	watcher      *watcher
	disconnector *disconnector // nil unless the user opted in

	stop       context.CancelFunc
	background sync.WaitGroup // the followers, the fetcher and the auditor
}

// New returns a Verifier. It starts background work only for FollowRevocations,
// PollRevocations, Fetch, Audit and MonitorURL; [Verifier.Close] ends that.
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

	v := &Verifier{hosts: hosts}
	news := func(ids []proof.CertID) { v.watcher.news(ids) }
	feeds := newFeeds(cfg, news)
	policy := newPolicy(cfg, feeds)
	fetcher := newFetcher(cfg, checker, policy, news)
	judge := &judge{policy: policy, fetcher: fetcher, now: cfg.Now}
	v.watcher = newWatcher(cfg, judge)
	v.resumption = newResumption(cfg, checker, judge)
	v.enforcer = &enforcer{
		chains: cfg.Chains, checker: checker, judge: judge, resumption: v.resumption, auditor: auditor,
		report: cfg.Report, reportOnly: cfg.ReportOnly, now: cfg.Now,
	}
	if cfg.Disconnect {
		v.disconnector = &disconnector{enforcer: v.enforcer, watcher: v.watcher, margin: v.resumption.margin}
	}

	ctx, stop := context.WithCancel(context.Background())
	v.stop = stop
	for _, follower := range feeds {
		v.background.Go(func() { follower.Run(ctx) })
	}
	if fetcher != nil {
		v.background.Go(func() { fetcher.run(ctx) })
	}
	if auditor != nil {
		v.background.Go(func() { auditor.run(ctx) })
	}
	return v, nil
}

// Close stops the background work, after giving staples that wait for an auditor two seconds to
// get there. The hooks and watches go on working with what is known so far, so a watched connection
// ends when its last proof ages out. The error is always nil.
func (v *Verifier) Close() error {
	v.stop()
	v.background.Wait()
	return nil
}
