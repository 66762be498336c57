package logclient

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A Cert is a certificate with its ID.
type Cert struct {
	Leaf *x509.Certificate
	ID   proof.CertID
}

// Identify returns the first certificate of a chain with its ID, which depends on its issuer.
// It makes a request only if the issuer is not in the chain, and so must be one of the log's roots.
func (c *Client) Identify(ctx context.Context, certs []*x509.Certificate) (Cert, error) {
	if len(certs) == 0 {
		return Cert{}, errors.New("the chain is empty")
	}
	for _, issuer := range certs {
		if chain.Signs(issuer, certs[0]) {
			return newCert(certs[0], issuer)
		}
	}
	path, err := c.roots.path(ctx, certs)
	if err != nil {
		return Cert{}, err
	}
	return newCert(path[0], path.Issuer())
}

func newCert(leaf, issuer *x509.Certificate) (Cert, error) {
	id, err := proof.NewCertID(leaf, issuer)
	return Cert{Leaf: leaf, ID: id}, err
}

// A Receipt is the log's signed word that a certificate is durably logged.
type Receipt struct {
	Cert
	Index uint64
	Time  time.Time
	SCT   []byte // as TLS and certificates carry it
}

// Submit logs the first certificate of a chain, or a precertificate. Submitting it again returns
// the same receipt.
//
// Logging publishes a certificate's names, so a chain that does not lead to one of the log's
// roots is not sent: the result is an [Error] with the code "unknown_root". If certs hold
// several paths to those roots they are all sent, so that the log can avoid a revoked intermediate.
func (c *Client) Submit(ctx context.Context, certs []*x509.Certificate) (*Receipt, error) {
	path, err := c.roots.path(ctx, certs)
	if err != nil {
		return nil, err
	}
	cert, err := newCert(path[0], path.Issuer())
	if err != nil {
		return nil, err
	}
	logged, err := entry.NewCert(path[0], path.Issuer())
	if err != nil {
		return nil, err
	}

	sct, err := c.api.AddChain(ctx, c.roots.offer(path, certs), logged.Precert)
	if err != nil {
		return nil, public(err)
	}
	leaf, err := sct.Verify(c.log, logged)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", proof.ErrBadSignature, err)
	}
	if leaf.ID != cert.ID || leaf.Event != entry.Issued && leaf.Event != entry.Reencoded {
		return nil, fmt.Errorf("%w: the SCT says %q of certificate %v", proof.ErrWrongProof, leaf.Event, leaf.ID)
	}

	encoded, err := sct.Bytes()
	if err != nil {
		return nil, err
	}
	return &Receipt{Cert: cert, Index: leaf.Index, Time: leaf.Time, SCT: encoded}, nil
}

func withoutRoot(path chain.Chain) [][]byte { return path[:max(1, len(path)-1)].Raw() }

// Revoke sends a request from [proof.SignRevocation] for the first certificate of a chain. It
// succeeds only once the log has proved the certificate revoked, or already expired.
//
// A chain that does not lead to one of the log's roots is not sent, but the request is: the log may
// have admitted the certificate before it dropped that root.
func (c *Client) Revoke(ctx context.Context, certs []*x509.Certificate, request proof.RevocationRequest) (*Proofs, error) {
	var sent [][]byte
	path, pathErr := c.roots.path(ctx, certs)
	if pathErr == nil {
		sent = withoutRoot(path)
	} else if !refusedLocally(pathErr) || len(certs) == 0 {
		return nil, pathErr
	}

	out, err := c.api.Revoke(ctx, sent, request)
	if sent == nil && refusal.CodeOf(err) == refusal.Malformed {
		return nil, pathErr // the log needed the chain, so say why it was not sent
	}
	if err != nil {
		return nil, public(err)
	}

	proofs, err := c.verifyProofs(ctx, []Cert{{Leaf: certs[0], ID: request.ID}}, out)
	if err != nil {
		return nil, err
	}
	if status := proofs[0].Status; status != proof.Revoked && status != proof.Expired {
		return nil, fmt.Errorf("%w: the log took the request, but shows the certificate as %v", proof.ErrWrongProof, status)
	}
	return &proofs[0], nil
}
