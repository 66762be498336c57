package stapling

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// ErrNotCurrent means that a log or a cosigner has proved the certificate revoked or expired.
var ErrNotCurrent = errors.New("the certificate is not current")

// A Request asks for the staples of one chain.
type Request struct {
	Logs       []*logclient.Client
	Committees []*cosigning.Client
	Chain      []*x509.Certificate
	Saved      [][]byte // the staples that the chain had before
	Compact    bool
	Now        func() time.Time
}

// A Result is the staples to serve.
type Result struct {
	Staples    [][]byte
	Cosigned   int       // how many of the committees have cosigned one of them
	Fetched    bool      // a staple or a cosignature has just come
	ValidUntil time.Time // of the staple that expires first
	Dissent    error     // why each member outside a quorum did not sign
}

// Refresh asks all logs and committees at once. The result is to be served even if there is an error: one
// that fails keeps its saved staple while that is valid, and after [ErrNotCurrent] there are no staples.
func Refresh(ctx context.Context, req Request) (Result, error) {
	// One proof that the certificate has ended settles it, so a log that hangs is then not waited for.
	ctx, settle := context.WithCancel(ctx)
	defer settle()
	answers := make([]logAnswer, len(req.Logs))
	var asking sync.WaitGroup
	for i, client := range req.Logs {
		asking.Go(func() {
			answers[i] = refreshLog(ctx, req, client)
			if errors.Is(answers[i].failures, ErrNotCurrent) {
				settle()
			}
		})
	}
	asking.Wait()

	var result Result
	var failures, ended error
	for i, answer := range answers {
		if answer.failures != nil {
			err := fmt.Errorf("%s: %w", req.Logs[i].Log().URL(), answer.failures)
			failures = errors.Join(failures, err)
			if errors.Is(err, ErrNotCurrent) {
				ended = errors.Join(ended, err)
			}
		}
		result.Fetched = result.Fetched || answer.fetched
		result.Dissent = errors.Join(result.Dissent, answer.dissent)
		for _, staple := range answer.staples {
			failures = errors.Join(failures, result.add(staple))
		}
	}
	if ended != nil {
		return Result{}, ended
	}
	return result, failures
}

func (r *Result) add(staple Staple) error {
	encoded, _, err := staple.Encode(false, x509ext.MaxSize)
	if err != nil {
		return err
	}
	r.Staples = append(r.Staples, encoded)
	r.Cosigned += len(staple.Cosignatures)
	if expiry := staple.Proofs.Head.Expiry(0); len(r.Staples) == 1 || expiry.Before(r.ValidUntil) {
		r.ValidUntil = expiry
	}
	return nil
}

// A logAnswer is one log's part of a Result.
type logAnswer struct {
	staples           []Staple
	fetched           bool
	dissent, failures error
}

func refreshLog(ctx context.Context, req Request, client *logclient.Client) (answer logAnswer) {
	saved := savedStaples(client.Log(), req.Saved, req.Now())
	latest := latestOf(saved)
	if latest != nil {
		client.Remember(latest.Head)
	}

	var fetched *logclient.Proofs
	cert, failures := client.Identify(ctx, req.Chain)
	identified := failures == nil
	if identified {
		fetched, failures = fetchProofs(ctx, client, req.Chain, cert)
	}
	if errors.Is(failures, ErrNotCurrent) {
		return logAnswer{failures: failures}
	}
	if fetched != nil && (latest == nil || !Supersedes(latest, fetched)) {
		latest = fetched
		answer.fetched = true
		if req.Compact {
			latest.Presence = nil
		}
	}

	committees := CommitteesOf(client.Log(), req.Committees)
	cosigned := make([]Cosigned, len(committees))
	for i, committee := range committees {
		cosigned[i] = cosignedBy(committee.Committee().ID().Hint(), saved)
		if cosigned[i].Proofs != nil && SameHead(cosigned[i].Proofs, latest) {
			cosigned[i].Proofs = latest // in the form that is wanted now
		}
	}
	// The members are asked even if the log is down, since they may have heard of a revocation.
	if identified && latest != nil {
		for i, poll := range PollAll(ctx, committees, latest.Head, cert.ID, req.Chain) {
			failures = errors.Join(failures, poll.Failure())
			answer.dissent = errors.Join(answer.dissent, poll.Dissent())
			if poll.Cosignature != nil && cosigned[i].Proofs != latest {
				cosigned[i] = Cosigned{Proofs: latest, Cosignature: *poll.Cosignature}
				answer.fetched = true
			}
		}
	}
	answer.staples = Choose(latest, cosigned, req.Now())
	answer.failures = failures
	return answer
}

// CommitteesOf returns those of committees that vouch for log.
func CommitteesOf(log *proof.Log, committees []*cosigning.Client) []*cosigning.Client {
	return slices.DeleteFunc(slices.Clone(committees), func(c *cosigning.Client) bool { return c.Committee().LogID() != log.ID() })
}

func fetchProofs(ctx context.Context, client *logclient.Client, chain []*x509.Certificate, cert logclient.Cert) (*logclient.Proofs, error) {
	exchange := &chainExchange{client: client, chain: chain}
	unproved, err := Obtain(ctx, exchange, []logclient.Cert{cert})
	switch {
	case err != nil:
		return nil, err
	case len(unproved) > 0:
		return nil, errors.New("the log took the certificate but offers no proof of it")
	case exchange.proofs.Status != proof.Current:
		return nil, fmt.Errorf("%w: it is %v, and must be replaced", ErrNotCurrent, exchange.proofs.Status)
	}
	return exchange.proofs, nil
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
