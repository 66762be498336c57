package cosigner

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// logPatience is how long the sender of a revocation waits for the log, which may be down or deaf.
const logPatience = 2 * time.Second

// A revoker takes revocations directly, on the same authority as a log. It is safe for concurrent use.
type revoker struct {
	monitor *monitor.Monitor
	ledger  *ledger
	vetoes  vetoes
	roots   *roots
	crls    *crlwatch.Watcher
	relay   *relay
	now     func() time.Time
	logger  *slog.Logger

	recording sync.Mutex // so that a repeated request is not answered before the first is durable

	catchingUp sync.Mutex // guards lastAsked, and is held while the log is asked
	lastAsked  time.Time  // by the real clock
}

// revoke returns once a request by a certificate's own key is durable.
func (r *revoker) revoke(ctx context.Context, in *api.Revoke, throttle throttle) (*api.VetoReceipt, error) {
	request, err := proof.ParseRevocationRequest(in.Request)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	cert, err := r.identify(ctx, request.ID, in.Chain, throttle)
	if err != nil {
		return nil, err
	}
	err = throttle(func() error {
		if err := request.Verify(cert.PublicKey); err != nil {
			return refusal.Errorf(refusal.BadSignature, "%v", err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}

	name := certificateVeto(request.ID)
	if request.Reason == proof.KeyCompromise {
		name = keyVeto(sha256.Sum256(cert.RawSubjectPublicKeyInfo))
	}
	if err := r.record(context.WithoutCancel(ctx), name, request, in); err != nil {
		return nil, err
	}

	ctx, cancel := context.WithTimeout(ctx, logPatience)
	defer cancel()
	return &api.VetoReceipt{Relayed: r.relay.sendRequest(ctx, name) == nil}, nil
}

// record queues the request before the veto, so that no crash leaves a veto that the log never hears of.
func (r *revoker) record(ctx context.Context, name string, request proof.RevocationRequest, in *api.Revoke) error {
	r.recording.Lock()
	defer r.recording.Unlock()
	if has, err := r.vetoes.has(ctx, name); has || err != nil {
		return err
	}
	if err := r.relay.queue(ctx, name, in); err != nil {
		return err
	}
	if err := r.vetoes.add(ctx, name, entry.Authority{Request: &request}); err != nil {
		return err
	}
	r.logger.Info("revoked by its key", "id", request.ID, "reason", request.Reason)
	return r.ledger.notePromise(ctx)
}

// identify returns the certificate with an ID: from the chain if that leads to a root, and else
// from the log's entries.
func (r *revoker) identify(ctx context.Context, id proof.CertID, ders [][]byte, throttle throttle) (cert *x509.Certificate, _ error) {
	offerErr := throttle(func() error {
		offered, err := r.roots.get().Build(ders, r.now())
		if err != nil {
			return err
		}
		if own, err := proof.NewCertID(offered[0], offered.Issuer()); err != nil || own != id {
			return refusal.Errorf(refusal.Malformed, "the request names certificate %v, but the chain is of another", id)
		}
		cert = offered[0]
		return nil
	})
	if code := refusal.CodeOf(offerErr); len(ders) > 0 && code != refusal.UnknownRoot && code != refusal.BadChain {
		return cert, offerErr
	}

	records, err := r.monitor.Records(ctx, id)
	if err == nil && records[0].Status == proof.Unknown {
		r.catchUp(ctx)
		records, err = r.monitor.Records(ctx, id)
	}
	switch {
	case err != nil:
		return nil, explain(err)
	case records[0].Status == proof.Unknown:
		return nil, offerErr
	}
	return records[0].First.Cert.Parse()
}

// catchUp looks for a certificate or a CA that was logged since the last poll. Anyone can cause
// that, and signing waits for it, so all who came before one request to the log share it.
func (r *revoker) catchUp(ctx context.Context) {
	came := time.Now()
	r.catchingUp.Lock()
	defer r.catchingUp.Unlock()
	if r.lastAsked.After(came) {
		return
	}
	r.lastAsked = time.Now()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), logPatience)
	defer cancel()
	_ = r.monitor.CatchUp(ctx) // the next poll reports a failure
}

// push returns once the lists are durable. One that is refused does not hold back the others.
func (r *revoker) push(ctx context.Context, lists io.Reader, issuers [][]byte) (*api.CRLReceipt, error) {
	if len(issuers) == 0 {
		r.catchUp(ctx)
	}
	receipt, refused := r.crls.Push(ctx, lists, issuers)
	if refused != nil && !refusal.IsPartial(refused) {
		return nil, refused
	}
	r.relay.wake()
	if err := r.ledger.notePromise(context.WithoutCancel(ctx)); err != nil {
		return nil, err
	}
	return receipt, refused
}
