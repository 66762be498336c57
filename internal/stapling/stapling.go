// Package stapling holds the rules by which a certificate's owner gets staples from a log and its
// committees, and chooses which to serve. The stapler package applies them to many certificates in the background.
// "ctstaple staple" applies them to one chain at a time, through [Refresh].
package stapling

import (
	"context"
	"errors"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// An Exchange makes the requests of one [Obtain] to one log. C is the caller's record of a certificate.
type Exchange[C any] interface {
	// Prove keeps the proofs that the log has, and returns the certificates for which it has none.
	// Given no certificates, it makes no request.
	Prove(ctx context.Context, certs []C) (unknown []C, err error)

	// Submit logs certificates. Even with an error, it returns those that are worth asking about again.
	Submit(ctx context.Context, unknown []C) (askAgain []C, err error)
}

// Obtain gets proofs for certs, and returns those that have none although they were submitted. It
// asks before it submits, since most certificates are logged already.
func Obtain[C any](ctx context.Context, log Exchange[C], certs []C) (unproved []C, err error) {
	unknown, err := log.Prove(ctx, certs)
	if err != nil {
		return nil, err
	}

	// One failed submission must not keep the certificates that the log took from their staples.
	askAgain, submitErr := log.Submit(ctx, unknown)
	unproved, err = log.Prove(ctx, askAgain)
	return unproved, errors.Join(submitErr, err)
}

// Servable reports whether p, which may be nil, makes a valid staple at now. Nothing else retires a
// staple, so the last one is served through an outage of its log.
func Servable(p *logclient.Proofs, now time.Time) bool {
	return p != nil && p.Status == proof.Current && !now.After(p.Head.Expiry(0))
}

// Supersedes reports whether p says something later about a certificate than other, which may be
// nil. Revocation is final, so a proof of it wins under any head. Otherwise the later head wins.
func Supersedes(p, other *logclient.Proofs) bool {
	switch {
	case other == nil:
		return true
	case other.Status == proof.Revoked:
		return false
	}
	return p.Status == proof.Revoked || p.Head.Time().After(other.Head.Time())
}

// VerifySavedHead verifies a head that was read back from storage. It accepts one that has expired:
// the log must still extend that head, and a revocation under it still stands.
func VerifySavedHead(log *proof.Log, signed proof.SignedHead, now time.Time) (*proof.Head, error) {
	head, err := log.VerifyHead(signed)
	if err != nil {
		return nil, err
	}
	if err := head.CheckFresh(now, 0, proof.ClockTolerance); errors.Is(err, proof.ErrFromFuture) {
		return nil, err
	}
	return head, nil
}
