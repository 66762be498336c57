package ctlog

import (
	"crypto/ecdsa"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// A signer makes every signature of the log.
type signer struct {
	identity *proof.Log
	key      *ecdsa.PrivateKey
}

func (s signer) sign(context signed.Context, body []byte) (signed.Signature, error) {
	return signed.Sign(s.key, context.Message(s.identity.ID(), s.identity.AccumulatorKey(), body))
}

// signHead checks its own signature, since a bad one in the store would stop every later start.
func (s signer) signHead(head proof.SignedHead) (proof.SignedHead, error) {
	head.Log = s.identity.ID().Hint()
	body := head.Bytes()[:proof.SignedHeadSize-len(head.Signature)]
	signature, err := s.sign(signed.Head, body)
	if err != nil {
		return head, err
	}
	head.Signature = signature
	_, err = s.identity.VerifyHead(head)
	return head, err
}

// signTreeHead returns the signature of RFC 6962, section 3.5.
func (s signer) signTreeHead(head proof.SignedHead) ([]byte, error) {
	return signed.SignCT(s.key, signed.TreeHead(head.Time, head.Size, head.ChronRoot))
}

func (s signer) signSCT(leaf *entry.Leaf) (*entry.SCT, error) {
	signature, err := signed.SignCT(s.key, leaf.Bytes())
	if err != nil {
		return nil, err
	}
	id := s.identity.ID()
	return &entry.SCT{LogID: id[:], Timestamp: uint64(leaf.Time.UnixMilli()), Extensions: leaf.Extensions(), Signature: signature}, nil
}
