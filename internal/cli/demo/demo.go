// Package demo runs a CA, a log, cosigners, HTTPS servers and enforcing clients on loopback, and
// reports what happens.
package demo

import (
	"context"
	"crypto"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// validFor is short enough to watch a staple age out.
const validFor = 5 * time.Second

// A Step is one thing that was tried, and what came of it.
type Step struct {
	Title   string `json:"step"`
	Outcome string `json:"outcome"`
	Detail  string `json:"detail"`
}

// ErrUnexpected means that a step did not end as the product promises.
var ErrUnexpected = errors.New("the demo did not go as it should")

type demo struct {
	*stage
	onStep func(Step)
}

func (d demo) report(title, outcome, detail string) {
	d.onStep(Step{Title: title, Outcome: outcome, Detail: detail})
}

// Run runs the demo, calls onStep after each step, and leaves nothing behind.
func Run(ctx context.Context, onStep func(Step)) (err error) {
	s, err := newStage(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close()) }()

	d := demo{stage: s, onStep: onStep}
	d.report("A CA and a log start", "running", fmt.Sprintf("%s; its heads are valid for %v, where the default is hours", s.log.URL(), validFor))
	stapled, err := d.goodCertificate(ctx)
	if err != nil {
		return err
	}
	if err := d.unloggedCertificate(ctx, stapled); err != nil {
		return err
	}
	if err := d.revokedCertificate(ctx, stapled); err != nil {
		return err
	}
	return d.lyingLog(ctx)
}

// goodCertificate returns the certificate as its server last sent it, with the staple.
func (d demo) goodCertificate(ctx context.Context) (tls.Certificate, error) {
	cert, err := d.issue()
	if err != nil {
		return cert, err
	}
	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{d.log}})
	if err != nil {
		return cert, err
	}
	defer s.Close()

	const title = "A server staples its certificate"
	state, err := d.visit(ctx, d.verifier, s.Wrap(presenting(cert)))
	if err != nil {
		d.report(title, "refused", err.Error())
		return cert, ErrUnexpected
	}
	verdict, err := d.verifier.Check(*state)
	if err != nil {
		return cert, err
	}
	d.report(title, "accepted", fmt.Sprintf("the proof of currency is %d bytes; with the signed head %d; with the proof of presence %d",
		len(proof.Currency{}), x509ext.CoreSize, verdict.Staples[0].Size))
	cert.Certificate = chain.Chain(state.PeerCertificates).Raw()
	return cert, nil
}

func (d demo) unloggedCertificate(ctx context.Context, stapled tls.Certificate) error {
	cert, err := d.issue()
	if err != nil {
		return err
	}
	if err := d.expectRefusal(ctx, d.verifier, "The CA issues another for the same name, and nobody logs it", cert, verifier.ErrNoStaple); err != nil {
		return err
	}
	cert.Certificate = append(cert.Certificate, stapled.Certificate[len(stapled.Certificate)-1])
	return d.expectRefusal(ctx, d.verifier, "Its server borrows the first certificate's staple", cert, verifier.ErrWrongProof)
}

func (d demo) revokedCertificate(ctx context.Context, stapled tls.Certificate) error {
	certs, err := chain.Parse(stapled.Certificate)
	if err != nil {
		return err
	}
	client := logclient.New(d.log, logclient.Config{})
	cert, err := client.Identify(ctx, certs)
	if err != nil {
		return err
	}
	request, err := proof.SignRevocation(stapled.PrivateKey.(crypto.Signer), cert.ID, proof.KeyCompromise)
	if err != nil {
		return err
	}
	proofs, err := client.Revoke(ctx, certs, request)
	if err != nil {
		return err
	}
	d.report("The first certificate's key is stolen, and its owner revokes it", proofs.Status.String(),
		fmt.Sprintf("proved by entry %d; waiting %v for its last staple to age out", proofs.Index, validFor))

	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(time.Until(proofs.Head.Expiry(0))):
	}
	return d.expectRefusal(ctx, d.verifier, "The thief's server replays that staple", stapled, verifier.ErrTooOld)
}

func (d demo) expectAcceptance(ctx context.Context, v *verifier.Verifier, title string, cert tls.Certificate, detail string) error {
	if _, err := d.visit(ctx, v, presenting(cert)); err != nil {
		d.report(title, "refused", err.Error())
		return ErrUnexpected
	}
	d.report(title, "accepted", detail)
	return nil
}

func (d demo) expectRefusal(ctx context.Context, v *verifier.Verifier, title string, cert tls.Certificate, want error) error {
	_, err := d.visit(ctx, v, presenting(cert))
	if err == nil {
		d.report(title, "accepted", "it should have been refused")
		return ErrUnexpected
	}
	d.report(title, "refused", err.Error())
	if !errors.Is(err, want) {
		return fmt.Errorf("%w: the reason should have been %q", ErrUnexpected, want.Error())
	}
	return nil
}
