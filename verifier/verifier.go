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
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

const defaultCacheBytes = 8 << 20

// A Config is a Verifier's policy. Only Logs is required.
type Config struct {
	// Logs are the logs whose staples count.
	Logs []*proof.Log

	// MinLogs is how many different logs must vouch for a certificate. The default is one.
	MinLogs int

	// MaxAge is how old a proof may be. The default, and the upper limit, is the validity that
	// each log declares. Keep it well above the interval at which servers refresh their staples.
	MaxAge time.Duration

	// ClockTolerance is how far in the future a proof may be dated. It never adds to MaxAge.
	// The default is [proof.ClockTolerance]; a negative value means none.
	ClockTolerance time.Duration

	// RequirePresence refuses compact staples. A proof of presence that is stapled is always checked.
	RequirePresence bool

	// Hosts, if not empty, limits enforcement to these IP addresses and these domains with all
	// their subdomains. A hook that cannot tell which host it is talking to enforces regardless.
	Hosts []string

	// ReportOnly lets through what would be refused. It needs Report.
	ReportOnly bool

	// Report is told of each refusal, and of each failure of the background work below. It is
	// called concurrently and during handshakes, so it must be quick. It must not call Close.
	Report func(Failure)

	// PollRevocations, if positive, is how often to fetch each log's list of recent revocations.
	// A certificate on any of them is refused at once, however fresh its staple.
	PollRevocations time.Duration

	// Audit, if set, is given newly accepted staples, one at a time and off the handshake path.
	// An error goes to Report. It must return once ctx is done, and must not call Close.
	Audit func(ctx context.Context, seen Observation) error

	// MonitorURL, if set, is the base URL of a monitor to send newly accepted staples to, with
	// their certificates. The monitor learns whom this program talks to.
	MonitorURL string

	// HTTPClient makes the requests for PollRevocations and MonitorURL. The default is
	// http.DefaultClient.
	HTTPClient *http.Client

	// CacheBytes bounds the memory that holds verified staples. The default is 8 MiB.
	CacheBytes int

	// Now is the clock. The default is time.Now.
	Now func() time.Time
}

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
	cfg      Config
	logs     map[proof.LogHint]*proof.Log
	hosts    hostSet
	cache    *cache
	offered  offered
	revoked  []*revocations
	auditor  *auditor // nil unless the user opted in
	stop     context.CancelFunc
	routines sync.WaitGroup
}

// New returns a Verifier. It starts background work only for PollRevocations, Audit and
// MonitorURL; [Verifier.Close] ends that.
func New(cfg Config) (*Verifier, error) {
	v, err := configure(cfg)
	if err != nil {
		return nil, fmt.Errorf("verifier: %w", err)
	}
	var ctx context.Context
	ctx, v.stop = context.WithCancel(context.Background())
	for _, r := range v.revoked {
		v.routines.Go(func() { v.follow(ctx, r) })
	}
	if v.auditor != nil {
		v.routines.Go(func() { v.auditor.run(ctx) })
	}
	return v, nil
}

func configure(cfg Config) (v *Verifier, err error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	cfg.Logs = slices.Clone(cfg.Logs)
	cfg.MinLogs = max(cfg.MinLogs, 1)
	cfg.ClockTolerance = max(cmp.Or(cfg.ClockTolerance, proof.ClockTolerance), 0)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	if cfg.Report == nil {
		cfg.Report = func(Failure) {}
	}
	v = &Verifier{cfg: cfg, logs: map[proof.LogHint]*proof.Log{}, cache: newCache(cmp.Or(cfg.CacheBytes, defaultCacheBytes))}
	for _, log := range cfg.Logs {
		if other := v.logs[log.ID().Hint()]; other != nil {
			return nil, fmt.Errorf("the logs at %s and %s have the same ID: list each log once", other.URL(), log.URL())
		}
		v.logs[log.ID().Hint()] = log
		if cfg.PollRevocations > 0 {
			v.revoked = append(v.revoked, &revocations{log: log})
		}
	}
	if v.hosts, err = parseHosts(cfg.Hosts); err != nil {
		return nil, err
	}
	if v.auditor, err = newAuditor(cfg); err != nil {
		return nil, err
	}
	return v, nil
}

func (cfg *Config) validate() error {
	most := min(len(cfg.Logs), x509ext.MaxStaples)
	switch {
	case len(cfg.Logs) == 0:
		return errors.New("no log to trust: set Logs, for example from proof.LoadLog")
	case slices.ContainsFunc(cfg.Logs, func(l *proof.Log) bool { return l == nil || l.PublicKey() == nil }):
		return errors.New("one of Logs is empty: get each from proof.LoadLog or proof.ParseLog")
	case cfg.MinLogs < 0 || cfg.MinLogs > most:
		return fmt.Errorf("MinLogs is %d, but with these logs it must be from 1 to %d", cfg.MinLogs, most)
	case cfg.MaxAge < 0:
		return fmt.Errorf("MaxAge must not be negative, but is %v", cfg.MaxAge)
	case cfg.PollRevocations < 0:
		return fmt.Errorf("PollRevocations must not be negative, but is %v", cfg.PollRevocations)
	case cfg.CacheBytes < 0:
		return fmt.Errorf("CacheBytes must not be negative, but is %d", cfg.CacheBytes)
	case cfg.ReportOnly && cfg.Report == nil:
		return errors.New("ReportOnly without Report would neither enforce nor report: set Report")
	}
	return nil
}

// Close stops the background work, after giving staples that wait for an auditor two seconds to
// get there. The hooks go on working, with the revocations known so far. The error is always nil.
func (v *Verifier) Close() error {
	v.stop()
	v.routines.Wait()
	return nil
}
