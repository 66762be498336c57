package ctlog

import (
	"context"
	"slices"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A Revoker revokes certificates, on the authority of their own key or of a CRL.
type Revoker struct {
	published published
	sequencer *sequencer
	checks    limiter // anyone can send a request, and each costs a signature check
}

func newRevoker(p published, s *sequencer) *Revoker {
	return &Revoker{published: p, sequencer: s, checks: make(limiter, 2)}
}

// Revoke carries out a request signed by the key of c's first certificate, which the log need
// not have seen and which may have expired. Repeating it changes nothing.
func (r *Revoker) Revoke(ctx context.Context, c chain.Chain, request proof.RevocationRequest) error {
	s, err := subjectOfChain(c)
	if err != nil {
		return err
	}
	return r.carryOut(ctx, s, request, request.ID == s.ID)
}

// RevokeRelayed is Revoke for a request that another log has acted on. A report of a key's
// compromise may then come with any certificate of that key, since the one it names may be from a
// root that this log does not accept.
func (r *Revoker) RevokeRelayed(ctx context.Context, c chain.Chain, request proof.RevocationRequest) error {
	s, err := subjectOfChain(c)
	if err != nil {
		return err
	}
	return r.carryOut(ctx, s, request, request.ID == s.ID || request.Reason == proof.KeyCompromise)
}

// RevokeListed revokes those of the certificates that are current. The caller has checked that
// the CRL revokes them, and has stored it as a blob.
func (r *Revoker) RevokeListed(ctx context.Context, ids []proof.CertID, crl entry.CRLAuthority) error {
	authority, err := entry.Authority{CRL: &crl}.Bytes()
	if err != nil {
		return err
	}
	for group := range slices.Chunk(ids, maxBatch) {
		err := r.sequencer.writeUrgently(ctx, func(ctx context.Context, b *batch) error {
			for _, id := range group {
				if err := stageLoggedRevocation(ctx, b, id, authority); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// RevokeListedChain is RevokeListed for one certificate, which the log need not have seen.
func (r *Revoker) RevokeListedChain(ctx context.Context, c chain.Chain, crl entry.CRLAuthority) error {
	s, err := subjectOfChain(c)
	if err != nil {
		return err
	}
	authority, err := entry.Authority{CRL: &crl}.Bytes()
	if err != nil {
		return err
	}
	return r.revoke(ctx, s, authority, false)
}

func (r *Revoker) carryOut(ctx context.Context, s *subject, request proof.RevocationRequest, applies bool) error {
	if !applies {
		return refusal.Errorf(refusal.Malformed, "the request names certificate %v, but the chain is of %v", request.ID, s.ID)
	}
	err := r.checks.run(ctx, func() error {
		if err := request.Verify(s.chain[0].PublicKey); err != nil {
			return refusal.Errorf(refusal.BadSignature, "%v", err)
		}
		return nil
	})
	if err != nil {
		return err
	}

	authority, err := entry.Authority{Request: &request}.Bytes()
	if err != nil {
		return err
	}
	return r.revoke(ctx, s, authority, request.Reason == proof.KeyCompromise)
}

func (r *Revoker) revoke(ctx context.Context, s *subject, authority []byte, blockKey bool) error {
	// Requests are public, so anyone can replay them. Replays must not fill the urgent queue.
	var done bool
	err := r.published.read(func(v state.View) error {
		status, _ := v.Find(s.ID)
		done = hasEnded(status) && (!blockKey || v.IsBlocked(s.Key))
		return nil
	})
	if err != nil || done {
		return err
	}

	block := &keyBlock{subject: s, authority: authority}
	return r.sequencer.writeUrgently(ctx, func(ctx context.Context, b *batch) error {
		stageRevocation(b, s, authority)
		if !blockKey {
			return nil
		}
		return block.stage(ctx, b)
	})
}

func hasEnded(status proof.Status) bool { return status == proof.Revoked || status == proof.Expired }

func stageRevocation(b *batch, s *subject, authority []byte) {
	if !hasEnded(b.draft.Status(s.ID)) {
		b.append(s, entry.Revoked, authority)
	}
}

// stageLoggedRevocation revokes a certificate that is known only by its ID, if it is current.
func stageLoggedRevocation(ctx context.Context, b *batch, id proof.CertID, authority []byte) error {
	if b.draft.Status(id) != proof.Current {
		return nil
	}
	// One that entered in this very batch cannot be read back from the store yet.
	if published, _ := b.base.Find(id); published == proof.Unknown || b.full() {
		return errNextBatch
	}
	return b.appendLogged(ctx, id, entry.Revoked, authority)
}
