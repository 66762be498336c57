package demo

import (
	"context"
	"crypto"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"path/filepath"

	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func (s *stage) startCosigner(ctx context.Context, name string) (*proof.Cosigner, error) {
	l, err := net.Listen("tcp", host+":0")
	if err != nil {
		return nil, err
	}
	dir := cosigner.Dir(filepath.Join(s.dir, name))
	identity, err := dir.Init(ctx, cosigner.Setup{Log: s.log, URL: "http://" + l.Addr().String(), Name: name})
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	c, err := cosigner.Open(ctx, cosigner.Config{Dir: dir})
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	s.runUntilClosed(ctx, func(ctx context.Context) error { return c.Serve(ctx, l) }, c.Close)
	return identity, nil
}

func (s *stage) startCommittee(ctx context.Context) (*proof.Committee, error) {
	var members []*proof.Cosigner
	for _, name := range []string{"alpha", "beta", "gamma"} {
		member, err := s.startCosigner(ctx, name)
		if err != nil {
			return nil, err
		}
		members = append(members, member)
	}
	return proof.NewCommittee(s.log.ID(), 2, members)
}

// A holder has a logged certificate and its key, as its owner does, or a thief.
type holder struct {
	cert      tls.Certificate
	logged    logclient.Cert
	log       *logclient.Client
	committee *cosigning.Client
}

func (s *stage) newHolder(ctx context.Context, committee *proof.Committee) (h holder, err error) {
	h.log = logclient.New(s.log, logclient.Config{})
	h.committee = cosigning.New(committee, cosigning.Config{})
	h.cert, err = s.issue()
	if err != nil {
		return h, err
	}
	certs, err := chain.Parse(h.cert.Certificate)
	if err != nil {
		return h, err
	}
	if _, err := h.log.Submit(ctx, certs); err != nil {
		return h, err
	}
	h.logged, err = h.log.Identify(ctx, certs)
	return h, err
}

// staple returns the certificate with the best staple that can be had. An honest stapler would send
// none for a certificate that a cosigner shows to be revoked.
func (h holder) staple(ctx context.Context) (stapled tls.Certificate, size int, _ error) {
	proofs, err := h.log.Status(ctx, h.logged)
	if err != nil {
		return stapled, 0, err
	}
	staple := x509ext.Staple{Head: proofs.Head.Signed(), Currency: proofs.Currency}
	outcome := h.committee.Ask(ctx, proofs.Head, []cosigning.Cert{{ID: h.logged.ID}}).Quorum().Certs[0]
	if outcome.Cosignature != nil {
		staple.Cosignatures = []proof.Cosignature{*outcome.Cosignature}
	}

	encoded, err := staple.Marshal()
	stapled = h.cert
	stapled.SignedCertificateTimestamps = [][]byte{x509ext.NewSCT(encoded)}
	return stapled, len(encoded), err
}

func (h holder) revokeAtCommittee(ctx context.Context) (failures error) {
	request, err := proof.SignRevocation(h.cert.PrivateKey.(crypto.Signer), h.logged.ID, proof.KeyCompromise)
	if err != nil {
		return err
	}
	for _, receipt := range h.committee.Revoke(ctx, h.cert.Certificate, request) {
		failures = errors.Join(failures, receipt.Err)
	}
	return failures
}

// lyingLog has the log go on vouching for a certificate that has been revoked.
func (d demo) lyingLog(ctx context.Context) error {
	committee, err := d.startCommittee(ctx)
	if err != nil {
		return err
	}
	wary, err := verifier.New(verifier.Config{Logs: []*proof.Log{d.log}, Committees: []*proof.Committee{committee}})
	if err != nil {
		return err
	}
	h, err := d.newHolder(ctx, committee)
	if err != nil {
		return err
	}
	stapled, size, err := h.staple(ctx)
	if err != nil {
		return err
	}
	err = d.expectAcceptance(ctx, wary, "Three cosigners start, and a second client wants two of them to sign", stapled,
		fmt.Sprintf("with their signature, the compact staple is %d bytes", size))
	if err != nil {
		return err
	}

	d.deaf.Store(true)
	if err := h.revokeAtCommittee(ctx); err != nil {
		return err
	}
	stapled, _, err = h.staple(ctx)
	if err != nil {
		return err
	}
	err = d.expectAcceptance(ctx, d.verifier, "That key is stolen and revoked too, but the log lies, and gives the thief a fresh staple", stapled,
		"the first client takes the log's word")
	if err != nil {
		return err
	}
	return d.expectRefusal(ctx, wary, "The thief tries the second client, whose cosigners were told of the revocation", stapled, verifier.ErrNotCosigned)
}
