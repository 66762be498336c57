package caddyplugin

import (
	"encoding/json"
	"log/slog"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// verifiers has a sharedVerifier for each policy in use. So many sites follow a log once, and a
// reload forgets no revocation and no fetched proof.
var verifiers = caddy.NewUsagePool() //nolint:gochecknoglobals // how Caddy's modules outlast a configuration

// A verifierSpec is what one module asks of its verifier.
type verifierSpec struct {
	key         string // equal for the specs that can share one
	cfg         verifier.Config
	logger      *slog.Logger
	provisioned time.Time
}

func newVerifierSpec(ctx caddy.Context, p *Policy) (*verifierSpec, error) {
	cfg, err := p.verifierConfig()
	if err != nil {
		return nil, err
	}
	roots, err := loadLogRoots(p.LogRoots)
	if err != nil {
		return nil, err
	}
	// The policy has only the paths of its files, and a reload may find other contents there.
	key, err := json.Marshal(struct {
		Module     caddy.ModuleID
		Policy     *Policy
		Logs       []*proof.Log
		Committees []*proof.Committee
		Roots      [][]byte
	}{Module: ctx.Module().CaddyModule().ID, Policy: p, Logs: cfg.Logs, Committees: cfg.Committees, Roots: chain.Chain(roots).Raw()})
	if err != nil {
		return nil, err
	}
	return &verifierSpec{key: string(key), cfg: cfg, logger: ctx.Slogger(), provisioned: time.Now()}, nil
}

// open returns a verifier that runs at least until release is called.
func (s *verifierSpec) open() (v *verifier.Verifier, release func(), err error) {
	value, _, err := verifiers.LoadOrNew(s.key, func() (caddy.Destructor, error) { return newSharedVerifier(s) })
	if err != nil {
		return nil, nil, err
	}
	shared := value.(*sharedVerifier)
	shared.join(s)
	return shared.Verifier, func() { _, _ = verifiers.Delete(s.key) }, nil // closing a verifier does not fail
}

// A sharedVerifier reports to the logger of the newest configuration that uses it.
type sharedVerifier struct {
	*verifier.Verifier

	mu     sync.Mutex // guards newest
	newest *verifierSpec
}

func newSharedVerifier(spec *verifierSpec) (shared *sharedVerifier, err error) {
	shared = &sharedVerifier{newest: spec}
	cfg := spec.cfg
	cfg.Report = shared.report
	shared.Verifier, err = verifier.New(cfg)
	return shared, err
}

func (s *sharedVerifier) join(spec *verifierSpec) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if spec.provisioned.After(s.newest.provisioned) {
		s.newest = spec
	}
}

func (s *sharedVerifier) report(f verifier.Failure) {
	s.mu.Lock()
	spec := s.newest
	s.mu.Unlock()

	logger := spec.logger
	if f.Certificate != nil {
		logger = logger.With("subject", f.Certificate.Subject.String(), "serial", f.Certificate.SerialNumber.Text(16))
	}
	if f.Background() || f.Certificate == nil {
		logger.Warn("cannot check staples fully", "error", f.Err)
		return
	}
	if spec.cfg.ReportOnly { // the handshake goes on, and a watch would report the client again
		admitted.withdraw(f.Certificate, spec.key)
	}
	logger.Warn("the peer has no acceptable staple", "refused", !spec.cfg.ReportOnly, "host", f.Host, "error", f.Err)
}

// Destruct implements caddy.Destructor.
func (s *sharedVerifier) Destruct() error { return s.Close() }
