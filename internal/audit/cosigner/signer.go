package cosigner

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// A throttle runs work that takes the processor, when the caller's turn comes.
type throttle func(work func() error) error

// A signer holds the key, and uses it only under a head that the ledger stands behind. It is safe
// for concurrent use.
type signer struct {
	log      *proof.Log
	secret   *cosign.Secret
	monitor  *monitor.Monitor
	ledger   *ledger
	examiner *examiner
	now      func() time.Time
	verdicts *prometheus.CounterVec

	continues atomic.Bool // the monitor's history has been seen to contain the ledger's
}

// signCertificates returns a signature or a refusal for each certificate.
func (s *signer) signCertificates(ctx context.Context, in *api.CosignRequest, throttle throttle) (*api.Cosignatures, error) {
	if len(in.IDs) > api.MaxBatch {
		return nil, refusal.Errorf(refusal.TooLarge, "a batch holds at most %d certificates", api.MaxBatch)
	}
	head, err := s.admit(ctx, in.Head)
	if err != nil {
		return nil, err
	}
	records, err := s.monitor.Records(ctx, in.IDs...)
	if err != nil {
		return nil, explain(err)
	}

	verdicts := make([]api.Verdict, len(records))
	for i, record := range records {
		objection, err := s.examiner.objection(ctx, head, record)
		if err != nil {
			return nil, explain(err)
		}
		if objection != nil {
			verdicts[i] = *objection
		}
	}

	err = throttle(func() error {
		s.sign(head, in.IDs, verdicts)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &api.Cosignatures{Verdicts: verdicts}, nil
}

// sign fills in the verdicts that are no refusals.
func (s *signer) sign(head *proof.Head, ids []proof.CertID, verdicts []api.Verdict) {
	accumulatorKey, encoded := s.log.AccumulatorKey(), head.Signed().Bytes()
	for i, id := range ids {
		if objection := verdicts[i].Refusal; objection != nil {
			s.verdicts.WithLabelValues(string(objection.Code)).Inc()
			continue
		}
		verdicts[i].Signature = s.signMessage(signed.CosignedCertificate(s.log.ID(), accumulatorKey, encoded, id))
		s.verdicts.WithLabelValues("signed").Inc()
	}
}

func (s *signer) signHead(ctx context.Context, encoded []byte) (*api.HeadCosignature, error) {
	head, err := s.admit(ctx, encoded)
	if err != nil {
		return nil, err
	}
	return &api.HeadCosignature{Signature: s.signMessage(signed.CosignedHead(s.log.ID(), s.log.AccumulatorKey(), head.Signed().Bytes()))}, nil
}

func (s *signer) signMessage(message []byte) []byte {
	signature := s.secret.Sign(cosign.Hash(message)).Bytes()
	return signature[:]
}

// admit returns a head once it is fresh, replayed, of the one history, and durably recorded.
func (s *signer) admit(ctx context.Context, encoded []byte) (*proof.Head, error) {
	head, err := s.verifyHead(encoded)
	if err != nil {
		return nil, refusal.Errorf(refusal.BadHead, "%v", err)
	}
	if err := s.checkNotCondemned(); err != nil {
		return nil, err
	}

	unconfirmed := s.confirm(ctx, head.Signed())
	// A replay goes on past some faults, so it may have proved one and still succeeded.
	if err := s.checkNotCondemned(); err != nil {
		return nil, err
	}
	if unconfirmed != nil {
		return nil, explain(unconfirmed)
	}
	return head, s.ledger.standBehind(ctx, head.Signed())
}

func (s *signer) verifyHead(encoded []byte) (*proof.Head, error) {
	parsed, err := proof.ParseSignedHead(encoded)
	if err != nil {
		return nil, err
	}
	head, err := s.log.VerifyHead(parsed)
	if err != nil {
		return nil, err
	}
	return head, head.CheckFresh(s.now(), 0, proof.ClockTolerance)
}

func (s *signer) confirm(ctx context.Context, head proof.SignedHead) error {
	if err := s.confirmLedger(ctx); err != nil {
		return err
	}
	return s.monitor.Confirm(ctx, head)
}

// confirmLedger holds the monitor to what was signed in earlier runs: its state may since have been
// restored or deleted. From then on the monitor itself keeps to one history.
func (s *signer) confirmLedger(ctx context.Context) error {
	if s.continues.Load() {
		return nil
	}
	if largest := s.ledger.largestHead(); largest != nil {
		if err := s.monitor.Confirm(ctx, *largest); err != nil {
			return err
		}
	}
	s.continues.Store(true)
	return nil
}

func (s *signer) checkNotCondemned() error {
	if finding := s.ledger.condemnation(); finding != "" {
		return refusal.Errorf(refusal.Misbehaved, "%v: %s", monitor.ErrMisbehaved, finding)
	}
	return nil
}

// explain turns a failure to follow the log into what a client may be told. The log's own refusals
// must not pass for the cosigner's.
func explain(err error) error {
	switch {
	case errors.Is(err, monitor.ErrMisbehaved):
		return refusal.Errorf(refusal.Misbehaved, "%v", err)
	case errors.Is(err, monitor.ErrBusy):
		return refusal.Errorf(refusal.Unavailable, "%v", monitor.ErrBusy)
	}
	return unfollowed{cause: err}
}

// unfollowed hides its cause from errors.As, and keeps it for the operator.
type unfollowed struct{ cause error }

func (u unfollowed) Error() string { return u.cause.Error() }
