package ctlog

import (
	"context"
	"errors"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// maxEncodings bounds the entries of one current ID. A precertificate and a certificate, each
// with both forms of an ECDSA signature, need three.
const maxEncodings = 8

// errChanged means that a certificate gained an entry after the submitter looked.
var errChanged = errors.New("the certificate has a new entry")

// Submit logs the first certificate of c, whose root the caller accepts, and returns its SCT once
// the entry is durable. Submitting the same bytes again returns the same SCT.
func (l *Log) Submit(ctx context.Context, c chain.Chain) (*entry.SCT, error) {
	if err := c.CheckUnexpired(l.Now()); err != nil {
		return nil, err
	}
	s, err := subjectOfChain(c)
	if err != nil {
		return nil, err
	}
	l.refreshIfKnown(ctx, s.id)
	for {
		leaf, err := l.submit(ctx, s)
		if err == nil {
			return l.sct(leaf)
		} else if !errors.Is(err, errChanged) {
			return nil, err
		}
	}
}

// refreshIfKnown keeps a replica from confirming an entry that another has just revoked.
func (l *Log) refreshIfKnown(ctx context.Context, id proof.CertID) {
	if l.shared != nil && l.Status(id) != proof.Unknown {
		l.Refresh(ctx)
	}
}

func (l *Log) submit(ctx context.Context, s *subject) (leaf *entry.Leaf, err error) {
	// Earlier entries are compared here, so that resubmissions never occupy the sequencer.
	var history []uint64
	err = l.read(func(st *state) error {
		slot, ok := st.byID.Get(s.id)
		if !ok {
			return nil
		}
		history = st.history(slot)
		return admissible(st.rows.At(slot).status, st.blocked[s.key])
	})
	if err != nil {
		return nil, err
	}
	for _, index := range history {
		var entries []stored
		err := l.resubmitters.pass(ctx, func() (err error) {
			entries, err = l.stored(ctx, index, 1)
			return err
		})
		if err != nil {
			return nil, err
		}
		if entries[0].leaf.Cert.Equal(s.cert) {
			return entries[0].leaf, nil
		}
	}
	if len(history) >= maxEncodings {
		return nil, refusal.Errorf(refusal.TooLarge, "the certificate is current, and already logged in %d encodings, which is the limit", len(history))
	}

	var staged *entry.Leaf
	err = l.do(ctx, l.writes, func(_ context.Context, t *txn) error {
		slot, status := t.find(s.id)
		if err := admissible(status, t.isBlocked(s.key)); err != nil {
			return err
		}
		switch {
		case t.time.After(s.notAfter):
			return refusal.Errorf(refusal.Expired, "the certificate expired at %s", s.notAfter.UTC().Format(time.RFC3339))
		case status == proof.Unknown:
			staged = t.append(s, entry.Issued, nil)
		case t.latest[s.id] != nil || len(t.base.history(slot)) != len(history):
			return errChanged
		default:
			staged = t.append(s, entry.Reencoded, nil)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return staged, nil
}

func admissible(status proof.Status, blocked bool) error {
	switch {
	case status == proof.Revoked:
		return refusal.Errorf(refusal.Revoked, "the certificate has been revoked")
	case status == proof.Expired:
		return refusal.Errorf(refusal.Expired, "the certificate has expired")
	case blocked:
		return refusal.Errorf(refusal.KeyBlocked, "the certificate's key was reported compromised; make a new key")
	}
	return nil
}

func (l *Log) sct(leaf *entry.Leaf) (*entry.SCT, error) {
	signature, err := signed.SignCT(l.cfg.Keys.Signing, leaf.Bytes())
	if err != nil {
		return nil, err
	}
	id := l.cfg.Identity.ID()
	return &entry.SCT{LogID: id[:], Timestamp: uint64(leaf.Time.UnixMilli()), Extensions: leaf.Extensions(), Signature: signature}, nil
}
