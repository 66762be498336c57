package api

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// Routes of a cosigner. It also answers PathRevoke, PathCRL and PathBlob, which take what a log's take.
const (
	PathCosign     = "/ctstaple/v1/cosign"
	PathCosignHead = "/ctstaple/v1/cosign-head"
)

// CosignRequest asks for a cosignature of each of at most MaxBatch certificates under one head.
type CosignRequest struct {
	Head []byte         `json:"head"`
	IDs  []proof.CertID `json:"ids"`
}

// Cosignatures answers a CosignRequest, in its order. A cosigner that will sign nothing under the
// head refuses the whole request instead.
type Cosignatures struct {
	Verdicts []Verdict `json:"verdicts"`
}

// A Verdict is a cosigner's answer for one certificate. It has a Signature or a Refusal.
type Verdict struct {
	Signature []byte         `json:"signature,omitempty"`
	Refusal   *refusal.Error `json:"refusal,omitempty"`

	// Authority is the hash of the encoded entry.Authority behind a refusal for Revoked or KeyBlocked.
	// The cosigner serves that, and the CRL that it may name, at PathBlob.
	Authority []byte `json:"authority,omitempty"`
}

// HeadCosignature holds a cosignature of a head alone.
type HeadCosignature struct {
	Signature []byte `json:"signature"`
}

// VetoReceipt is a cosigner's answer to a revocation request that it has stored. It is not signed.
type VetoReceipt struct {
	// Relayed says that the log has taken the request too. If not, the cosigner goes on trying.
	Relayed bool `json:"relayed"`
}

// Cosign asks the cosigner at c.URL to vouch for certificates under a head.
func (c *Client) Cosign(ctx context.Context, head proof.SignedHead, ids []proof.CertID) (*Cosignatures, error) {
	out, err := post[Cosignatures](ctx, c, PathCosign, CosignRequest{Head: head.Bytes(), IDs: ids})
	if err != nil {
		return nil, err
	}
	for _, verdict := range out.Verdicts {
		if r := verdict.Refusal; r != nil {
			r.Code = refusal.Code(printable(string(r.Code)))
			r.Message = printable(r.Message)
		}
	}
	return out, nil
}

// CosignHead asks the cosigner at c.URL to vouch for a head.
func (c *Client) CosignHead(ctx context.Context, head proof.SignedHead) (*HeadCosignature, error) {
	return post[HeadCosignature](ctx, c, PathCosignHead, Head{Head: head.Bytes()})
}

// Veto sends a revocation request to the cosigner at c.URL.
func (c *Client) Veto(ctx context.Context, chain [][]byte, request proof.RevocationRequest) (*VetoReceipt, error) {
	return post[VetoReceipt](ctx, c, PathRevoke, Revoke{Chain: chain, Request: request.Bytes()})
}
