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
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/proof"
)

// afterQuorum is how long a poll that has its quorum listens for the other members. One of them may
// have a veto or a revocation.
const afterQuorum = 500 * time.Millisecond

// ErrVetoed means that so many members refuse a certificate that the others are no quorum.
var ErrVetoed = errors.New("the certificate is vetoed")

// A Poll is what one committee says of one certificate under one head.
type Poll struct {
	Committee *proof.Committee
	cosigning.CertOutcome
	Members []cosigning.MemberOutcome
}

// PollAll asks committees, all at once, about the first certificate of a chain.
func PollAll(ctx context.Context, committees []*cosigning.Client, head *proof.Head, id proof.CertID, certs []*x509.Certificate) []Poll {
	var issuer *x509.Certificate
	if i := slices.IndexFunc(certs, func(c *x509.Certificate) bool { return chain.Signs(c, certs[0]) }); i >= 0 {
		issuer = certs[i]
	}
	question := Question(id, certs, issuer)

	polls := make([]Poll, len(committees))
	var wg sync.WaitGroup
	for i, client := range committees {
		wg.Go(func() { polls[i] = poll(ctx, client, head, question) })
	}
	wg.Wait()
	return polls
}

func poll(ctx context.Context, client *cosigning.Client, head *proof.Head, question cosigning.Cert) Poll {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	round := client.Ask(ctx, head, []cosigning.Cert{question})
	if first := round.Quorum().Certs[0]; first.Cosignature != nil || first.Revoked != nil {
		defer time.AfterFunc(afterQuorum, cancel).Stop()
	}
	outcome := round.Wait()
	return Poll{Committee: client.Committee(), CertOutcome: outcome.Certs[0], Members: outcome.Members}
}

// Failure returns why there is no cosignature, or nil. It wraps [ErrNotCurrent] for a revocation that
// a member has shown, and [ErrVetoed] if no recovery of a member would bring a quorum.
func (p Poll) Failure() error {
	switch {
	case p.Revoked != nil:
		return fmt.Errorf("%w: cosigner %s shows that %v, so it must be replaced", ErrNotCurrent, p.Revoked.Member.Name(), p.Revoked.Shown)
	case len(p.Members)-len(p.Refusals) < p.Committee.Threshold():
		return fmt.Errorf("%w: %w", ErrVetoed, p.Err)
	}
	return p.Err
}

// Dissent returns why each member outside a quorum did not sign. Without a quorum it is nil, since
// [Poll.Failure] says that.
func (p Poll) Dissent() (all error) {
	if p.Cosignature == nil {
		return nil
	}
	for _, refusal := range p.Refusals {
		all = errors.Join(all, fmt.Errorf("cosigner %s vetoes the certificate: %s", refusal.Member.Name(), refusal.Reason))
	}
	for _, m := range p.Members {
		if m.Err != nil {
			all = errors.Join(all, fmt.Errorf("cosigner %s is %s: %w", m.Member.Name(), m.State(), m.Err))
		}
	}
	return all
}
