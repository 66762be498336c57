package verifier

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/proof"
)

// The reasons for a refusal, for [errors.Is]. The hooks wrap them in a [*tls.CertificateVerificationError].
// A refusal of several staples wraps the reason for each.
var (
	// ErrNoChain means that neither crypto/tls nor Config.Chains verified a chain from the
	// certificate to an issuer.
	ErrNoChain = errors.New("no verified certificate chain")

	// ErrNoStaple means that the peer sent no staple where this hook can see it.
	ErrNoStaple = errors.New("no staple")

	// ErrMalformed means that a staple or its carrier cannot be read, or is beyond the limits.
	ErrMalformed = proof.ErrMalformed

	// ErrUnknownLog means that the staples are all from logs that are not in Config.Logs.
	ErrUnknownLog = proof.ErrUnknownLog

	// ErrBadSignature means that the log did not sign the staple's head.
	ErrBadSignature = proof.ErrBadSignature

	// ErrTooOld means that the staple is past the maximum age.
	ErrTooOld = proof.ErrTooOld

	// ErrFromFuture means that the staple is dated beyond the clock tolerance.
	ErrFromFuture = proof.ErrFromFuture

	// ErrWrongProof means that the staple does not prove this certificate current.
	ErrWrongProof = proof.ErrWrongProof

	// ErrNotCosigned means that the log's proofs are good, but no quorum of one of its committees in
	// Config.Committees vouches for the certificate under the same head.
	ErrNotCosigned = proof.ErrNotCosigned

	// ErrNoPresence means that the staple is compact and Config.RequirePresence is set.
	ErrNoPresence = errors.New("no proof of presence")

	// ErrTooFewLogs means that there are staples, but good ones from fewer than Config.MinLogs logs.
	// It is used only if that is more than one.
	ErrTooFewLogs = errors.New("too few logs vouch for the certificate")

	// ErrRevoked means that a trusted log has signed that the certificate is revoked, or that a
	// cosigner that Config.Fetch asked has shown the revocation itself.
	ErrRevoked = errors.New("certificate is revoked")

	// ErrExpired means that an open connection has outlived its peer's certificate.
	ErrExpired = errors.New("certificate expired")

	// ErrCannotDisconnect means that a server is set up so that Config.Disconnect could never close
	// the connection. [Verifier.ServerTLSConfig] says how to avoid that.
	ErrCannotDisconnect = errors.New("the connection is out of reach of Config.Disconnect")

	// ErrNotLogged means that a log that Config.Fetch asked does not know the certificate, or would
	// not take it. A log does not sign that answer.
	ErrNotLogged = errors.New("certificate is not logged")

	// ErrFetch means that a log that Config.Fetch asked gave no usable answer in time; with
	// ErrNotCosigned, that its cosigners did not. Config.Report also hears of it when a proof cannot
	// be renewed in the background.
	ErrFetch = errors.New("cannot fetch a proof")
)

// ErrNotSent is in a refusal by [Verifier.Transport] if no part of the request has reached any server.
// The request may then be sent elsewhere, whatever its method.
var ErrNotSent = errors.New("the request was not sent")

// The failures of background work, which only Config.Report hears of.
var (
	// ErrRevocationList means that a log's recent revocations could not be followed. Until they
	// can, a revoked certificate is accepted for as long as its last staple is fresh.
	ErrRevocationList = errors.New("cannot follow recent revocations")

	// ErrAudit means that staples did not reach the auditor or monitor, or that it objected.
	ErrAudit = errors.New("auditing failed")
)

// also joins two errors on one line. Either may be nil.
func also(err, more error) error {
	if err == nil || more == nil {
		return cmp.Or(err, more)
	}
	return fmt.Errorf("%w; %w", err, more)
}

// advise adds what to do to an error about one staple.
func advise(err error) error {
	var advice string
	switch {
	case errors.Is(err, ErrMalformed):
		advice = "the staple is damaged or in a newer format: check the peer's stapler, or upgrade ctstaple here"
	case errors.Is(err, ErrUnknownLog):
		advice = "add that log's log.json here if you trust it, or have the peer staple from a log that you do"
	case errors.Is(err, ErrBadSignature):
		advice = "the staple is damaged or forged, or the log.json here is not the log's own"
	case errors.Is(err, ErrTooOld):
		advice = "the certificate may be revoked; if not, check that the peer can reach its log, and this machine's clock"
	case errors.Is(err, ErrFromFuture):
		advice = "check this machine's clock, then the log's"
	case errors.Is(err, ErrWrongProof):
		advice = "the staple is not for this certificate: the peer must fetch a new one whenever its certificate changes"
	case errors.Is(err, ErrNotCosigned):
		advice = "the peer's stapler needs the same committee.json; if it has that, the cosigners are out of its reach or refuse the certificate"
	default:
		return err
	}
	return fmt.Errorf("%w (%s)", err, advice)
}

func noChain(p peer) error {
	if p.chainErr != nil {
		return fmt.Errorf("%w: Config.Chains: %w", ErrNoChain, p.chainErr)
	}
	advice := "a staple adds to chain validation: turn InsecureSkipVerify off, on a server verify client certificates, or set Config.Chains"
	if p.leaf != nil {
		advice += "; trust the certificate's CA, not the certificate itself"
	}
	return fmt.Errorf("%w (%s)", ErrNoChain, advice)
}

// refusal gives err the type by which crypto/tls reports a bad certificate, and by which retry
// loops know to stop.
func refusal(sent []*x509.Certificate, err error) error {
	if err == nil {
		return nil
	}
	return &tls.CertificateVerificationError{UnverifiedCertificates: sent, Err: err}
}

func revokedAt(log *proof.Log) error {
	return fmt.Errorf("%w at log %s (the peer needs a new certificate)", ErrRevoked, log.URL())
}
