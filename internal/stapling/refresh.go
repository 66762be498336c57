package stapling

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// ErrNotCurrent means that a log has proved the certificate revoked or expired.
var ErrNotCurrent = errors.New("the certificate is not current")

// A Request asks for the staples of one chain.
type Request struct {
	Logs    []*logclient.Client
	Chain   []*x509.Certificate
	Saved   [][]byte // the staples that the chain had before
	Compact bool
	Now     func() time.Time
}

// A Result is the staples to serve, at most one from each log.
type Result struct {
	Staples    [][]byte
	Fetched    bool      // at least one has just come from its log
	ValidUntil time.Time // of the staple that expires first
}

// Refresh asks each log once. The result is to be served even if there is an error: a log that
// fails keeps its saved staple while that is valid, and after [ErrNotCurrent] there are no staples.
func Refresh(ctx context.Context, req Request) (Result, error) {
	var result Result
	var failures error
	for _, client := range req.Logs {
		chosen := savedStaple(client.Log(), req.Saved, req.Now())
		if chosen.proofs != nil {
			client.Remember(chosen.proofs.Head)
		}

		fetched, err := fetchStaple(ctx, client, req.Chain, req.Compact)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", client.Log().URL(), err))
		} else if chosen.proofs == nil || !Supersedes(chosen.proofs, fetched.proofs) {
			chosen = fetched
			result.Fetched = true
		}
		if chosen.proofs == nil {
			continue
		}

		result.Staples = append(result.Staples, chosen.encoded)
		if expiry := chosen.proofs.Head.Expiry(0); len(result.Staples) == 1 || expiry.Before(result.ValidUntil) {
			result.ValidUntil = expiry
		}
	}
	if errors.Is(failures, ErrNotCurrent) {
		return Result{}, failures
	}
	return result, failures
}

// A staple is one log's proofs with their encoding. The zero staple stands for none.
type staple struct {
	proofs  *logclient.Proofs
	encoded []byte
}

// savedStaple finds the log's staple among saved, if it is still valid. Only its head is verified:
// the rest needs the certificate's issuer, which only the log may know.
func savedStaple(log *proof.Log, saved [][]byte, now time.Time) staple {
	for _, encoded := range saved {
		parsed, err := x509ext.Parse(encoded)
		if err != nil {
			continue
		}
		head, err := VerifySavedHead(log, parsed.Head, now)
		if err != nil {
			continue
		}
		if p := (&logclient.Proofs{Head: head, Status: proof.Current}); Servable(p, now) {
			return staple{proofs: p, encoded: encoded}
		}
	}
	return staple{}
}

func fetchStaple(ctx context.Context, client *logclient.Client, chain []*x509.Certificate, compact bool) (staple, error) {
	cert, err := client.Identify(ctx, chain)
	if err != nil {
		return staple{}, err
	}

	exchange := &chainExchange{client: client, chain: chain}
	unproved, err := Obtain(ctx, exchange, []logclient.Cert{cert})
	switch {
	case err != nil:
		return staple{}, err
	case len(unproved) > 0:
		return staple{}, errors.New("the log took the certificate but offers no proof of it")
	case exchange.proofs.Status != proof.Current:
		return staple{}, fmt.Errorf("%w: it is %v, and must be replaced", ErrNotCurrent, exchange.proofs.Status)
	}

	encoded, err := Encode(exchange.proofs, compact, x509ext.MaxSize)
	return staple{proofs: exchange.proofs, encoded: encoded}, err
}

// A chainExchange is the [Exchange] for a single chain. The log's refusal of it is an error.
type chainExchange struct {
	client *logclient.Client
	chain  []*x509.Certificate
	proofs *logclient.Proofs // nil until the log gives them
}

func (e *chainExchange) Prove(ctx context.Context, certs []logclient.Cert) ([]logclient.Cert, error) {
	proofs, err := e.client.Prove(ctx, certs)
	if err != nil || len(proofs) == 0 || proofs[0].Status == proof.Unknown {
		return certs, err
	}
	e.proofs = &proofs[0]
	return nil, nil
}

func (e *chainExchange) Submit(ctx context.Context, unknown []logclient.Cert) ([]logclient.Cert, error) {
	if len(unknown) == 0 {
		return nil, nil
	}
	if _, err := e.client.Submit(ctx, e.chain); err != nil {
		return nil, err
	}
	return unknown, nil
}
