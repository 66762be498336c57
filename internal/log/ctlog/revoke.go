package ctlog

import (
	"context"
	"errors"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// Revoke carries out a request signed by the key of c's first certificate, which the log need
// not have seen and which may have expired. Repeating it changes nothing.
func (l *Log) Revoke(ctx context.Context, c chain.Chain, request proof.RevocationRequest) error {
	s, err := subjectOfChain(c)
	if err != nil {
		return err
	}
	return l.carryOut(ctx, s, request, request.ID == s.id)
}

// RevokeRelayed is Revoke for a request that another log has acted on. A report of a key's
// compromise may then come with any certificate of that key, since the one it names may be from a
// root that this log does not accept.
func (l *Log) RevokeRelayed(ctx context.Context, c chain.Chain, request proof.RevocationRequest) error {
	s, err := subjectOfChain(c)
	if err != nil {
		return err
	}
	return l.carryOut(ctx, s, request, request.ID == s.id || request.Reason == proof.KeyCompromise)
}

func (l *Log) carryOut(ctx context.Context, s *subject, request proof.RevocationRequest, applies bool) error {
	if !applies {
		return refusal.Errorf(refusal.Malformed, "the request names certificate %v, but the chain is of %v", request.ID, s.id)
	}
	err := l.revokers.pass(ctx, func() error {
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
	if request.Reason != proof.KeyCompromise {
		return l.revokeOne(ctx, s, authority)
	}
	if ended, blocked, err := l.settled(s); err != nil || ended && blocked {
		return err
	}
	return l.do(ctx, l.urgent, func(ctx context.Context, t *txn) error {
		t.revoke(s, authority)
		return t.blockKey(ctx, s, authority)
	})
}

// settled reports what is already final. Requests are public, so anyone can replay them, and
// those must not reach the urgent queue.
func (l *Log) settled(s *subject) (ended, blocked bool, err error) {
	err = l.read(func(st *state) error {
		slot, ok := st.byID.Get(s.id)
		ended, blocked = ok && st.rows.At(slot).status != proof.Current, st.blocked[s.key]
		return nil
	})
	return ended, blocked, err
}

func (l *Log) revokeOne(ctx context.Context, s *subject, authority []byte) error {
	if ended, _, err := l.settled(s); err != nil || ended {
		return err
	}
	return l.do(ctx, l.urgent, func(_ context.Context, t *txn) error {
		t.revoke(s, authority)
		return nil
	})
}

func (t *txn) revoke(s *subject, authority []byte) {
	if _, status := t.find(s.id); status == proof.Unknown || status == proof.Current {
		t.append(s, entry.Revoked, authority)
	}
}

// blockKey revokes every current certificate with the key of s, over as many groups as that
// takes. The entry that blocks the key comes last, so no blocked key has a current certificate.
func (t *txn) blockKey(ctx context.Context, s *subject, authority []byte) error {
	if t.isBlocked(s.key) {
		return nil
	}
	for _, c := range t.changes {
		if c.key == s.key {
			t.revoke(c.subject, authority)
		}
	}
	for slot, _ := t.base.byKey.Get(s.key); slot != none; slot = int(t.base.rows.At(slot).sameKey) {
		if t.base.rows.At(slot).key != s.key {
			return t.log.halt(errors.New("the index of certificates by key is damaged"))
		}
		if err := t.revokeLogged(ctx, t.base.rows.At(slot).id, authority); err != nil {
			return err
		}
	}
	t.append(s, entry.KeyBlocked, authority)
	return nil
}

// revokeLogged revokes a published certificate if it is current.
func (t *txn) revokeLogged(ctx context.Context, id proof.CertID, authority []byte) error {
	slot, status := t.find(id)
	if status != proof.Current {
		return nil
	}
	if t.full() || slot >= t.base.rows.Len() {
		return errLater
	}
	return t.end(ctx, slot, entry.Revoked, authority)
}

// RevokeListed revokes those of the certificates that are current. The caller has checked that
// the CRL revokes them, and has stored it as a blob.
func (l *Log) RevokeListed(ctx context.Context, ids []proof.CertID, crl entry.CRLAuthority) error {
	authority, err := entry.Authority{CRL: &crl}.Bytes()
	for ; err == nil && len(ids) > 0; ids = ids[min(len(ids), maxGroup):] {
		group := ids[:min(len(ids), maxGroup)]
		err = l.do(ctx, l.urgent, func(ctx context.Context, t *txn) error {
			for _, id := range group {
				if err := t.revokeLogged(ctx, id, authority); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return err
}

// RevokeListedChain is RevokeListed for one certificate, which the log need not have seen.
func (l *Log) RevokeListedChain(ctx context.Context, c chain.Chain, crl entry.CRLAuthority) error {
	s, err := subjectOfChain(c)
	if err != nil {
		return err
	}
	authority, err := entry.Authority{CRL: &crl}.Bytes()
	if err != nil {
		return err
	}
	return l.revokeOne(ctx, s, authority)
}
