// Package cosigning is the client of a committee. The stapler, the verifier and the commands share it.
//
// It asks all members at once, and believes none: each signature is checked before it is added to
// the others, and so is the authority for each revocation that a member reports.
package cosigning

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// DefaultPatience is how long a member has for one batch, retries included.
const DefaultPatience = 10 * time.Second

// A Config holds a Client's options. The zero Config is ready to use.
type Config struct {
	HTTP     *http.Client // nil means http.DefaultClient
	Patience time.Duration
}

// A Client calls the members of one committee. It is safe for concurrent use.
type Client struct {
	committee *proof.Committee
	members   []*member
}

// New returns the client of a committee. It makes no request.
func New(committee *proof.Committee, cfg Config) *Client {
	if cfg.Patience <= 0 {
		cfg.Patience = DefaultPatience
	}
	c := &Client{committee: committee}
	for _, identity := range committee.Members() {
		key, err := cosign.ParsePublicKey(identity.Key())
		if err != nil {
			panic(err) // a Committee holds only valid keys
		}
		c.members = append(c.members, &member{
			identity: identity, key: key, patience: cfg.Patience,
			api: &api.Client{URL: identity.URL(), HTTP: cfg.HTTP},
		})
	}
	return c
}

// Committee returns the committee that c calls.
func (c *Client) Committee() *proof.Committee { return c.committee }

// A Cert is a certificate to ask about.
type Cert struct {
	ID proof.CertID

	// Chain is the certificate and its issuers, as far as the caller has them. Without it, no
	// revocation is checked, and a member's report of one is just a refusal.
	Chain []*x509.Certificate
}

// Ask starts to collect cosignatures of any number of certificates under a head. The requests go on
// until every member has answered or run out of time, or until ctx ends.
func (c *Client) Ask(ctx context.Context, head *proof.Head, certs []Cert) *Round {
	log := head.Log()
	logID, accumulatorKey, encoded := log.ID(), log.AccumulatorKey(), head.Signed().Bytes()
	questions := make([]question, len(certs))
	for i, cert := range certs {
		questions[i] = question{Cert: cert, digest: sync.OnceValue(func() cosign.Digest {
			return cosign.Hash(signed.CosignedCertificate(logID, accumulatorKey, encoded, cert.ID))
		})}
	}

	round := newRound(c.committee, len(certs))
	for i, m := range c.members {
		go func() {
			err := m.ask(ctx, head, questions, func(cert int, a answer) { round.note(i, cert, a) })
			round.finish(i, err)
		}()
	}
	return round
}

// AskHead collects a cosignature of a head alone. It returns as soon as it has a quorum, or can no
// longer get one. An error wraps [proof.ErrNotCosigned], and says what each member did.
func (c *Client) AskHead(ctx context.Context, head *proof.Head) (proof.Cosignature, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	log := head.Log()
	digest := cosign.Hash(signed.CosignedHead(log.ID(), log.AccumulatorKey(), head.Signed().Bytes()))

	round := newRound(c.committee, 1)
	for i, m := range c.members {
		go func() {
			signature, err := m.askHead(ctx, head, digest)
			if err == nil {
				round.note(i, 0, answer{signature: &signature})
			}
			round.finish(i, err)
		}()
	}

	outcome := round.Quorum().Certs[0]
	if outcome.Cosignature == nil {
		return proof.Cosignature{}, outcome.Err
	}
	return *outcome.Cosignature, nil
}

// The ways in which a member fails as a whole. One that refuses a whole request says why, with an
// error that wraps a *refusal.Error.
var (
	ErrSlow  = errors.New("no answer in time")
	ErrDown  = errors.New("no usable answer")
	ErrLying = errors.New("a false answer")
)

func lying(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrLying, fmt.Sprintf(format, args...))
}
