package watch

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// An owner knows which new certificates are expected: those with an own key, and those that
// signatures tie to an own issuer. An issuer's name counts for nothing, since any CA can take it.
type owner struct {
	keys    []entry.Digest
	issuers *chain.Roots
	client  *follow.Client

	unanswered error // why a chain could not be had in this scan; no more are asked for
}

func newOwner(keys []entry.Digest, issuers []*x509.Certificate, client *follow.Client) *owner {
	return &owner{keys: keys, issuers: chain.NewRoots(issuers), client: client}
}

// expects reports whether the certificate of e is the owner's. An error means that it cannot tell yet.
func (o *owner) expects(ctx context.Context, e replay.Entry) (bool, error) {
	switch {
	case slices.Contains(o.keys, e.KeyHash()):
		return true, nil
	case len(o.issuers.Certificates()) == 0:
		return false, nil
	case !e.Cert.Precert && o.issued(e, [][]byte{e.Cert.DER}):
		return true, nil
	case o.unanswered != nil:
		return false, o.unanswered
	}

	// A leaf has neither a precertificate's signature nor the CAs between it and an own issuer.
	encoded, err := o.client.Extra(ctx, e.Index)
	if err != nil {
		o.unanswered = fmt.Errorf("fetching the chain of certificate %v for %v, to see who issued it: %w", e.ID, e.Facts.Names[0], err)
		return false, o.unanswered
	}
	extra, malformed := entry.ParseExtra(e.Leaf, encoded)
	return malformed == nil && o.issued(e, extra.Chain(e.Leaf)), nil
}

// issued reports whether ders lead from the certificate of e to an own issuer. No hash covers what
// the log sends as a chain, so it may be that of another certificate.
func (o *owner) issued(e replay.Entry, ders [][]byte) bool {
	path, err := o.issuers.Build(ders, e.Time)
	if err != nil {
		return false
	}
	logged, err := entry.NewCert(path[0], path.Issuer())
	return err == nil && logged.Equal(e.Cert)
}
