package peers

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	authorityTimeout = 30 * time.Second
	listTimeout      = 10 * time.Minute
)

// Why an entry will never be applied.
var (
	errForeign = errors.New("the certificate is from a root that this log does not accept")
	errInvalid = errors.New("the entry is not a valid revocation")
)

// apply carries out a peer's entry if its authority is good. The leaf is taken as a hint only.
func (p *pass) apply(ctx context.Context, e api.Entry) error {
	leaf, err := entry.ParseLeaf(e.Leaf)
	if err != nil {
		return fmt.Errorf("%w: %w", errInvalid, err)
	}
	if !leaf.Event.HasAuthority() {
		return fmt.Errorf("%w: it says %q", errInvalid, leaf.Event)
	}
	c, err := p.chainOf(ctx, leaf, e.Extra)
	if err != nil {
		return err
	}
	authority, err := p.authority(ctx, leaf.Authority)
	if err != nil {
		return err
	}
	if authority.Request != nil {
		return markFinal(p.cfg.Log.RevokeRelayed(ctx, c, *authority.Request))
	}
	if id, err := proof.NewCertID(c[0], c.Issuer()); err == nil && p.cfg.Log.Status(id) == proof.Revoked {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	return markFinal(p.relay.Revoke(ctx, c, authority.CRL))
}

// markFinal marks this log's own refusals as final, unless they are about its own state.
func markFinal(err error) error {
	switch refusal.CodeOf(err) {
	case "", refusal.Busy, refusal.Unavailable, refusal.NotFound:
		return err
	}
	return fmt.Errorf("%w: %w", errInvalid, err)
}

// chainOf finds a way from the entry's certificate to this log's roots: the peer's, or else the
// one by which this log admitted it.
func (p *pass) chainOf(ctx context.Context, leaf *entry.Leaf, encodedExtra []byte) (chain.Chain, error) {
	var c chain.Chain
	extra, err := entry.ParseExtra(leaf, encodedExtra)
	if err == nil {
		c, err = p.roots.Build(extra.Chain(leaf), p.cfg.Log.Now())
	}
	if err == nil {
		return c, nil
	}
	if logged, err := p.cfg.Log.ChainOf(ctx, leaf.ID); logged != nil || err != nil {
		return logged, err
	}
	if refusal.CodeOf(err) == refusal.UnknownRoot {
		return nil, errForeign
	}
	return nil, fmt.Errorf("%w: %w", errInvalid, err)
}

func (p *pass) authority(ctx context.Context, digest entry.Digest) (entry.Authority, error) {
	if p.lastAuthority == nil || sha256.Sum256(p.lastAuthority) != digest {
		ctx, cancel := context.WithTimeout(ctx, authorityTimeout)
		defer cancel()
		body, err := p.api.Blob(ctx, digest)
		if err != nil {
			return entry.Authority{}, err
		}
		defer body.Close()
		p.lastAuthority, err = fileio.ReadAll(body, crl.MaxAuthority)
		if err != nil {
			return entry.Authority{}, err
		}
		if sha256.Sum256(p.lastAuthority) != digest {
			return entry.Authority{}, fmt.Errorf("authority %x came with other content", digest)
		}
	}
	authority, err := entry.ParseAuthority(p.lastAuthority)
	if err != nil {
		return authority, fmt.Errorf("%w: %w", errInvalid, err)
	}
	return authority, nil
}
