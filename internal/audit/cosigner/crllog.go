package cosigner

import (
	"context"
	"errors"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/family"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// crlLog shows a cosigner to package crlwatch as a log. A log has to be swept for what a list
// revokes. A cosigner is asked about each certificate anyway, and checks the lists then, so its
// families have no members to sweep.
type crlLog struct {
	families *families
	vetoes   vetoes
	now      func() time.Time
}

func (l crlLog) Now() time.Time                                   { return l.now() }
func (crlLog) Refresh(context.Context) bool                       { return true }
func (crlLog) Members(family.Key, func(family.Member) bool) error { return nil }

func (crlLog) ChainOf(context.Context, proof.CertID) (chain.Chain, error) { return nil, nil }

func (l crlLog) Families() ([]family.Summary, error) { return l.families.summaries(), nil }

func (l crlLog) Chain(_ context.Context, index uint64) (chain.Chain, error) {
	return l.families.sampleAt(index)
}

func (l crlLog) RevokeListed(ctx context.Context, ids []proof.CertID, list entry.CRLAuthority) (failures error) {
	for _, id := range ids {
		failures = errors.Join(failures, l.vetoes.add(ctx, certificateVeto(id), entry.Authority{CRL: &list}))
	}
	return failures
}

func (l crlLog) RevokeListedChain(ctx context.Context, c chain.Chain, list entry.CRLAuthority) error {
	id, err := proof.NewCertID(c[0], c.Issuer())
	if err != nil {
		return err
	}
	return l.RevokeListed(ctx, []proof.CertID{id}, list)
}
