package crlwatch

import (
	"context"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/family"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// A Log is where a Watcher finds certificates and records their revocations: a log itself, or a
// cosigner's view of one. It is safe for concurrent use.
type Log interface {
	Now() time.Time

	// Refresh learns what other replicas have written.
	Refresh(context.Context) (current bool)

	// Families returns those that have current certificates.
	Families() ([]family.Summary, error)

	// Members visits the certificates that a sweep must consider, until visit returns false.
	Members(key family.Key, visit func(family.Member) bool) error

	// Chain returns the chain of a family's sample.
	Chain(ctx context.Context, index uint64) (chain.Chain, error)

	// ChainOf returns a certificate's chain, or nil if it is unknown.
	ChainOf(context.Context, proof.CertID) (chain.Chain, error)

	// These two return once the revocation is durable. The list is a blob in the store by then.
	RevokeListed(context.Context, []proof.CertID, entry.CRLAuthority) error
	RevokeListedChain(context.Context, chain.Chain, entry.CRLAuthority) error
}
