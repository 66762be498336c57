package logclient

import (
	"context"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/certproof"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

// Proofs is a certificate's status under a head, with the proofs of it.
type Proofs struct {
	Head     *proof.Head
	Status   proof.Status
	Index    uint64         // the entry that gave it this status, unless it is Unknown
	Presence proof.Presence // unless it is Unknown
	Currency proof.Currency // if it is Current
}

// Prove returns the proofs for each certificate, in order, asking for a few hundred at a time.
// Unknown here means that the log offered no proof; [Client.Status] has it prove that too.
func (c *Client) Prove(ctx context.Context, certs []Cert) ([]Proofs, error) {
	var all []Proofs
	for batch := range slices.Chunk(certs, api.MaxBatch) {
		ids := make([]proof.CertID, len(batch))
		for i, cert := range batch {
			ids[i] = cert.ID
		}
		out, err := c.api.Proofs(ctx, ids)
		if err != nil {
			return nil, public(err)
		}
		proofs, err := c.verifyProofs(ctx, batch, out)
		if err != nil {
			return nil, err
		}
		all = append(all, proofs...)
	}
	return all, nil
}

func (c *Client) verifyProofs(ctx context.Context, certs []Cert, out *api.Proofs) ([]Proofs, error) {
	if len(out.Proofs) != len(certs) {
		return nil, fmt.Errorf("%w: the log answered for %d certificates, not %d", proof.ErrMalformed, len(out.Proofs), len(certs))
	}
	head, err := c.accept(ctx, out.Head)
	if err != nil {
		return nil, err
	}
	proofs := make([]Proofs, len(certs))
	for i, cert := range certs {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		proofs[i], err = verifyProof(head, cert, out.Proofs[i])
		if err != nil {
			return nil, err
		}
	}
	return proofs, nil
}

func verifyProof(head *proof.Head, cert Cert, offered api.CertProof) (Proofs, error) {
	if len(offered.Presence) == 0 {
		return Proofs{Head: head}, nil
	}
	verified, err := certproof.Verify(head, cert.Leaf, cert.ID, certproof.Offered{Presence: offered.Presence, Currency: offered.Currency})
	if err != nil {
		return Proofs{}, err
	}
	return Proofs{
		Head:     head,
		Status:   verified.Status,
		Index:    verified.Index,
		Presence: offered.Presence,
		Currency: verified.Currency,
	}, nil
}

// Status returns a certificate's status. Even Unknown is proved, from the search tree.
func (c *Client) Status(ctx context.Context, cert Cert) (*Proofs, error) {
	proofs, err := c.Prove(ctx, []Cert{cert})
	if err != nil {
		return nil, err
	}
	if proofs[0].Status != proof.Unknown {
		return &proofs[0], nil
	}

	facts, err := tbs.Parse(cert.Leaf.RawTBSCertificate)
	if err != nil {
		return nil, err
	}
	head, page, err := c.List(ctx, proof.Query{Name: facts.Names[0].String(), ID: cert.ID})
	if err != nil {
		return nil, err
	}
	if len(page.Records) == 0 {
		return &Proofs{Head: head}, nil
	}

	// The certificate is listed after all, so it may have been logged between the two requests.
	proofs, err = c.Prove(ctx, []Cert{cert})
	if err != nil {
		return nil, err
	}
	if proofs[0].Status == proof.Unknown {
		return nil, fmt.Errorf("%w: the log lists certificate %v but withholds its proofs", proof.ErrWrongProof, cert.ID)
	}
	return &proofs[0], nil
}

// ProveAbsence returns the accumulator's proof that a certificate is not current. For one that
// is, the result is an [Error] with the code "current".
func (c *Client) ProveAbsence(ctx context.Context, id proof.CertID) (*proof.Head, proof.Absence, error) {
	out, err := c.api.Absence(ctx, id)
	if err != nil {
		return nil, proof.Absence{}, public(err)
	}
	head, err := c.accept(ctx, out.Head)
	if err != nil {
		return nil, proof.Absence{}, err
	}
	if len(out.Absence) != len(proof.Absence{}) {
		return nil, proof.Absence{}, fmt.Errorf("%w: a proof of absence of %d bytes", proof.ErrMalformed, len(out.Absence))
	}
	absence := proof.Absence(out.Absence)
	if err := head.VerifyAbsence(id, absence); err != nil {
		return nil, proof.Absence{}, err
	}
	return head, absence, nil
}
