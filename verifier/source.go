package verifier

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// maxRequests is how many requests one log may be serving for a Verifier. Each log has its own
// share, so that one that hangs does not hold up the others.
const maxRequests = 32

// A subject is a certificate to ask the logs about. Its chain has been validated.
type subject struct {
	id    proof.CertID
	chain []*x509.Certificate // the leaf, then the certificates of all its verified chains
}

func newSubject(p peer, shown *peerProofs) subject {
	s := subject{id: shown.id, chain: []*x509.Certificate{p.leaf}}
	for _, cert := range slices.Concat(p.chains...) {
		if !slices.ContainsFunc(s.chain, cert.Equal) {
			s.chain = append(s.chain, cert)
		}
	}
	return s
}

// A source is one log, as a place to get proofs from. Its answers have the form of staples, and go
// through the same checks.
type source struct {
	log       *proof.Log
	api       *api.Client
	client    *logclient.Client
	cosigners collector // empty if the log has no committee
	checker   *checker
	policy    *policy
	now       func() time.Time
	timeout   time.Duration
	requests  *semaphore.Weighted
}

func newSource(cfg Config, log *proof.Log, checker *checker, policy *policy) *source {
	return &source{
		log:       log,
		api:       &api.Client{URL: log.URL(), HTTP: cfg.HTTPClient},
		client:    logclient.New(log, logclient.Config{HTTPClient: cfg.HTTPClient, Now: cfg.Now}),
		cosigners: newCollector(cfg, log),
		checker:   checker,
		policy:    policy,
		now:       cfg.Now,
		timeout:   cfg.FetchTimeout,
		requests:  semaphore.NewWeighted(maxRequests),
	}
}

// ask returns the log's answer about a certificate, which it logs first if submit is set.
func (s *source) ask(ctx context.Context, about subject, submit bool) checkedStaple {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	if err := s.requests.Acquire(ctx, 1); err != nil {
		return s.failure(err)
	}
	defer s.requests.Release(1)

	if submit {
		_, err := s.client.Submit(ctx, about.chain)
		if isFinalRefusal(err) {
			return s.refusal(fmt.Errorf("%w at log %s, which does not take it: %w", ErrNotLogged, s.log.URL(), err))
		}
		if err != nil {
			return s.failure(err)
		}
	}
	out, err := s.api.Proofs(ctx, []proof.CertID{about.id})
	if err != nil {
		return s.failure(err)
	}
	return s.check(ctx, about, out)
}

func (s *source) check(ctx context.Context, about subject, out *api.Proofs) checkedStaple {
	if len(out.Proofs) != 1 {
		return s.failure(fmt.Errorf("it answered for %d certificates, not one", len(out.Proofs)))
	}
	offered := out.Proofs[0]
	if len(offered.Presence) == 0 {
		return s.refusal(fmt.Errorf("%w at log %s (submit it, or set Config.Submit)", ErrNotLogged, s.log.URL()))
	}
	head, err := proof.ParseSignedHead(out.Head)
	if err != nil {
		return s.failure(err)
	}
	if head.Log != s.log.ID().Hint() {
		return s.failure(fmt.Errorf("the answer is from another log, whose ID starts with %v", head.Log))
	}

	staple := x509ext.Staple{Head: head, Presence: offered.Presence}
	copy(staple.Currency[:], offered.Currency) // there is none unless the certificate is current
	answer := checkedStaple{Staple: Staple{Fetched: true}}
	answer.Err = s.checker.verifyStaple(&answer, staple, about.chain[0], about.id)
	if errors.Is(answer.Err, ErrNotCosigned) {
		answer.Err = s.cosign(ctx, &answer, &staple, about)
	}
	if _, err := s.policy.judgeStaple(evidence{}, &answer, s.now()); err != nil && !answer.revoked {
		return s.refusal(fmt.Errorf("%w from log %s: %w", ErrFetch, s.log.URL(), err))
	}

	answer.encoded, err = staple.Marshal()
	if err != nil {
		staple.Presence = nil // it has been checked, but is too long for a staple
		answer.encoded, err = staple.Marshal()
	}
	if err != nil {
		return s.failure(err)
	}
	answer.Size = len(answer.encoded)
	return answer
}

// cosign adds a cosignature to a staple that lacks nothing else, and checks the whole anew into answer.
func (s *source) cosign(ctx context.Context, answer *checkedStaple, staple *x509ext.Staple, about subject) error {
	cosignature, err := s.cosigners.collect(ctx, answer.Head, about)
	if err != nil {
		answer.revoked = errors.Is(err, ErrRevoked)
		return err
	}
	staple.Cosignatures = []proof.Cosignature{cosignature}
	return s.checker.verifyStaple(answer, *staple, about.chain[0], about.id)
}

// failure is the answer of a log that gave no usable one. The cause stays text, so that errors.Is
// cannot take it for a fault in the peer's staples or for the end of the caller's context.
func (s *source) failure(cause error) checkedStaple {
	return s.refusal(fmt.Errorf("%w from log %s: %.500s", ErrFetch, s.log.URL(), cause.Error()))
}

func (s *source) refusal(reason error) checkedStaple {
	return checkedStaple{Staple: Staple{Fetched: true, Log: s.log, Err: reason}}
}

func isFinalRefusal(err error) bool {
	refused, ok := errors.AsType[*logclient.Error](err)
	return ok && !refused.Temporary()
}
