// Package admission decides which certificates enter a log, and which chain a revocation is
// judged by. It stands between the HTTP API, the CRL watcher and the log.
package admission

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A Gate admits certificates to one log. It is safe for concurrent use.
type Gate struct {
	Log   *ctlog.Log
	CRLs  *crlwatch.Watcher
	Roots func() *chain.Roots
}

// A Throttle runs work that takes the processor, when the caller's turn comes.
type Throttle func(work func() error) error

// Submit logs the first of the certificates, which must be a precertificate if and only if precert
// says so. It returns the SCT once the entry is durable.
//
// A CRL that revokes the certificate may arrive at any point. The watcher keeps a list before it
// sweeps the log, and Submit logs a certificate before it checks the lists for the last time. So
// either the sweep finds the certificate, or the last check finds the list.
func (g Gate) Submit(ctx context.Context, ders [][]byte, precert bool, throttle Throttle) (*entry.SCT, error) {
	c, err := g.buildChain(ders, throttle)
	if err != nil {
		return nil, err
	}
	if err := entry.CheckPrecert(c[0]); err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	if entry.IsPrecert(c[0]) != precert {
		return nil, refusal.Errorf(refusal.Malformed, "add-pre-chain is for precertificates and add-chain for certificates")
	}
	if err := c.CheckUnexpired(g.Log.Now()); err != nil {
		return nil, err
	}
	c, err = g.choosePath(ctx, c, ders, throttle)
	if err != nil {
		return nil, err
	}

	// A write that is queued goes ahead even if its sender leaves, so the last check must wait for
	// it, and must run even after an error.
	sct, submitErr := g.Log.Submit(context.WithoutCancel(ctx), c)
	if err := g.CRLs.Recheck(ctx, c); err != nil {
		return nil, err
	}
	return sct, submitErr
}

// choosePath returns first, or another path through ders if the CRLs rule first out. That lets in
// nothing new, since the sender could have offered the other path alone.
func (g Gate) choosePath(ctx context.Context, first chain.Chain, ders [][]byte, throttle Throttle) (chain.Chain, error) {
	refused := g.checkCRLs(ctx, first)
	if refused == nil {
		return first, nil
	}
	if !rulesOutPath(refused) {
		return nil, refused
	}

	var others []chain.Chain
	err := throttle(func() error {
		others = g.Roots().OtherPaths(first, ders, g.Log.Now())
		return nil
	})
	if err != nil {
		return nil, err
	}

	for _, other := range others {
		err := g.checkCRLs(ctx, other)
		switch {
		case err == nil:
			return other, nil
		case !rulesOutPath(err):
			return nil, err
		case refusal.CodeOf(err) == refusal.NoCRL:
			// This path lacks only a list, which the sender can supply, so that is the better answer.
			refused = err
		}
	}
	return nil, refused
}

// rulesOutPath tells a verdict on one path from a failure to reach one.
func rulesOutPath(err error) bool {
	code := refusal.CodeOf(err)
	return code == refusal.Revoked || code == refusal.NoCRL
}

// checkCRLs refuses a chain that is revoked, or that is not covered when the operator requires it.
func (g Gate) checkCRLs(ctx context.Context, c chain.Chain) error {
	if err := g.CRLs.Check(ctx, c); err != nil {
		return err
	}
	fetched, pending := g.CRLs.AwaitLists(ctx, c)
	if fetched {
		if err := g.CRLs.Check(ctx, c); err != nil {
			return err
		}
	}

	gap := g.CRLs.RequiredGap(c)
	if gap == nil || g.isLogged(c) { // what is logged stays so, and its stapler must be able to go on
		return nil
	}
	if err := g.Log.Available(); err != nil { // nothing looks logged during a rebuild
		return err
	}
	if pending {
		return refusal.Errorf(refusal.Unavailable, "the log is still fetching the certificate's CRL; try again")
	}
	return refusal.Errorf(refusal.NoCRL, "this log admits only certificates that a usable CRL covers: %v", gap)
}

func (g Gate) isLogged(c chain.Chain) bool {
	id, err := proof.NewCertID(c[0], c.Issuer())
	return err == nil && g.Log.Status(id) != proof.Unknown
}

// Revoke carries out a request that a certificate's own key has signed. The chain may be left out
// if the certificate is logged.
func (g Gate) Revoke(ctx context.Context, ders [][]byte, request proof.RevocationRequest, throttle Throttle) error {
	c, err := g.chainToRevoke(ctx, request.ID, ders, throttle)
	if err != nil {
		return err
	}
	return g.Log.Revoke(ctx, c, request)
}

// chainToRevoke falls back on the log's own chain: a certificate stays current when its root is
// dropped, so it must stay revocable.
func (g Gate) chainToRevoke(ctx context.Context, id proof.CertID, ders [][]byte, throttle Throttle) (chain.Chain, error) {
	offered, offerErr := g.buildChain(ders, throttle)
	if code := refusal.CodeOf(offerErr); len(ders) > 0 && code != refusal.UnknownRoot && code != refusal.BadChain {
		return offered, offerErr
	}

	g.Log.Refresh(ctx)
	logged, err := g.Log.ChainOf(ctx, id)
	if logged == nil && err == nil {
		return nil, offerErr
	}
	return logged, err
}

func (g Gate) buildChain(ders [][]byte, throttle Throttle) (c chain.Chain, err error) {
	err = throttle(func() (err error) {
		c, err = g.Roots().Build(ders, g.Log.Now())
		return err
	})
	return c, err
}
