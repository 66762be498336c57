package cosigning

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	retries    = 2
	retryPause = 250 * time.Millisecond
	maxReason  = 500 // characters of a member's own words
)

// A member is the client of one cosigner.
type member struct {
	identity *proof.Cosigner
	key      *cosign.PublicKey
	api      *api.Client
	patience time.Duration
}

// A question is one certificate of a round. Its message is hashed once, for all the members.
type question struct {
	Cert
	digest func() cosign.Digest
}

// An answer is what one member says of one certificate, checked. Exactly one field is set.
type answer struct {
	signature *cosign.Signature
	refusal   *Refusal
}

// ask puts the questions in batches, and tells of each answer as soon as it is checked. It gives up
// at the first failure, so that a dead or lying member costs one batch.
func (m *member) ask(ctx context.Context, head *proof.Head, questions []question, tell func(int, answer)) error {
	claims := make(map[int]api.Verdict)
	for start := 0; start < len(questions); start += api.MaxBatch {
		batch := questions[start:min(start+api.MaxBatch, len(questions))]
		verdicts, signatures, err := m.askBatch(ctx, head, batch)
		if err != nil {
			return err
		}

		for i, verdict := range verdicts {
			switch {
			case verdict.Refusal == nil:
				tell(start+i, answer{signature: &signatures[i]})
			case verdict.Authority != nil && len(batch[i].Chain) > 0:
				claims[start+i] = verdict
			default:
				tell(start+i, answer{refusal: m.refusalOf(verdict)})
			}
		}
	}
	// These come last, because a CRL may be long, and must not hold up the signatures.
	return m.checkClaims(ctx, questions, claims, tell)
}

// askBatch returns a verdict for each question and, where that is no refusal, a good signature.
func (m *member) askBatch(ctx context.Context, head *proof.Head, batch []question) ([]api.Verdict, []cosign.Signature, error) {
	ids := make([]proof.CertID, len(batch))
	for i, q := range batch {
		ids[i] = q.ID
	}
	out, err := call(ctx, m.patience, func(ctx context.Context) (*api.Cosignatures, error) { return m.api.Cosign(ctx, head.Signed(), ids) })
	if err != nil {
		return nil, nil, err
	}
	if len(out.Verdicts) != len(batch) {
		return nil, nil, lying("%d verdicts for %d certificates", len(out.Verdicts), len(batch))
	}

	signatures := make([]cosign.Signature, len(batch))
	var claimed []cosign.Signed
	for i, verdict := range out.Verdicts {
		if verdict.Refusal != nil {
			continue
		}
		signatures[i], err = cosign.ParseSignature(verdict.Signature)
		if err != nil {
			return nil, nil, lying("its signature is %v", err)
		}
		claimed = append(claimed, cosign.Signed{Digest: batch[i].digest(), Signature: signatures[i]})
	}
	if len(claimed) > 0 && m.key.VerifyBatch(claimed) != nil {
		return nil, nil, lying("its signatures do not verify under its key")
	}
	return out.Verdicts, signatures, nil
}

// checkClaims checks the revocations that the member has reported. After one that it does not show,
// the others count as plain refusals: each could cost a download.
func (m *member) checkClaims(ctx context.Context, questions []question, claims map[int]api.Verdict, tell func(int, answer)) (failure error) {
	ctx, cancel := context.WithTimeout(ctx, showTimeout)
	defer cancel()
	authorities := newAuthorities(m.api, showBytes)
	for i, verdict := range claims {
		refused := m.refusalOf(verdict)
		if failure == nil {
			refused.Shown, failure = authorities.check(ctx, verdict.Authority, questions[i].Cert)
		}
		tell(i, answer{refusal: refused})
	}
	return failure
}

func (m *member) refusalOf(verdict api.Verdict) *Refusal {
	return &Refusal{Member: m.identity, Code: knownCode(verdict.Refusal.Code), Reason: shorten(verdict.Refusal.Message)}
}

// knownCode keeps a member from choosing the labels of its client's metrics.
func knownCode(code refusal.Code) refusal.Code {
	switch code {
	case refusal.NotFound, refusal.Expired, refusal.Revoked, refusal.KeyBlocked, refusal.UnknownRoot, refusal.BadChain, refusal.Unavailable:
		return code
	}
	return refusal.Vetoed
}

func shorten(text string) string { return fmt.Sprintf("%.*s", maxReason, text) }

func (m *member) askHead(ctx context.Context, head *proof.Head, digest cosign.Digest) (cosign.Signature, error) {
	out, err := call(ctx, m.patience, func(ctx context.Context) (*api.HeadCosignature, error) { return m.api.CosignHead(ctx, head.Signed()) })
	if err != nil {
		return cosign.Signature{}, err
	}
	signature, err := cosign.ParseSignature(out.Signature)
	if err != nil || m.key.Verify(digest, signature) != nil {
		return cosign.Signature{}, lying("its signature does not verify under its key")
	}
	return signature, nil
}

// call makes one request of a member, and repeats it if the member puts it off. The timeout covers all the tries.
func call[Out any](ctx context.Context, timeout time.Duration, request func(context.Context) (*Out, error)) (*Out, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for n := 0; ; n++ {
		out, err := request(ctx)
		if err == nil {
			return out, nil
		}
		if n == retries || !isPutOff(err) {
			return nil, describe(ctx, err)
		}

		select {
		case <-time.After(retryPause << n):
		case <-ctx.Done():
			return nil, describe(ctx, err)
		}
	}
}

func isPutOff(err error) bool {
	answered, ok := errors.AsType[*api.Error](err)
	return ok && answered.Refusal.Code != "" && (answered.Status == http.StatusTooManyRequests || answered.Status == http.StatusServiceUnavailable)
}

// describe says how a request failed. Package api would call the member a log.
func describe(ctx context.Context, err error) error {
	answered, ok := errors.AsType[*api.Error](err)
	switch {
	case ok && answered.Refusal.Code != "":
		return &refusal.Error{Code: answered.Refusal.Code, Message: shorten(answered.Refusal.Message), Taken: answered.Refusal.Taken}
	case ok:
		return fmt.Errorf("%w: HTTP status %d", ErrDown, answered.Status)
	case ctx.Err() != nil:
		return ErrSlow
	}
	return fmt.Errorf("%w: %w", ErrDown, err)
}
