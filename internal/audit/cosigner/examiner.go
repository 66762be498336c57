package cosigner

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// An examiner decides whether one certificate may be signed for. It is safe for concurrent use.
type examiner struct {
	monitor  *monitor.Monitor
	vetoes   vetoes
	families *families
	roots    *roots
	crls     *crlwatch.Watcher
	policy   policy
	logger   *slog.Logger
}

func refuse(code refusal.Code, message string) *api.Verdict {
	return &api.Verdict{Refusal: &refusal.Error{Code: code, Message: message}}
}

// objection returns why not to sign for a certificate under a confirmed head, or nil.
func (x *examiner) objection(ctx context.Context, head *proof.Head, r monitor.Record) (*api.Verdict, error) {
	e := r.First
	switch {
	case r.Status == proof.Revoked:
		return refuse(refusal.Revoked, "the log has revoked it"), nil
	case r.Status == proof.Unknown:
		return refuse(refusal.NotFound, "the log has no entry for it"), nil
	case r.Status != proof.Current || head.Time().After(e.Facts.NotAfter):
		return refuse(refusal.Expired, "it has expired"), nil
	case e.Index >= head.Size():
		return refuse(refusal.NotFound, "it was logged after this head"), nil
	}
	if veto, err := x.vetoes.against(ctx, e.ID, e.KeyHash()); veto != nil || err != nil {
		return veto, err
	}

	cert, err := e.Cert.Parse()
	if err != nil {
		return refuse(refusal.BadChain, fmt.Sprint("it cannot be parsed: ", err)), nil
	}
	paths := x.families.pathsOf(e, cert)
	if len(paths) == 0 {
		return refuse(refusal.BadChain, "the log has not shown its chain"), nil
	}
	if objection, err := x.checkOwner(ctx, head, e, paths); objection != nil || err != nil {
		return objection, err
	}
	paths = x.roots.keep(paths)
	if len(paths) == 0 {
		return refuse(refusal.UnknownRoot, "its chain leads to none of this cosigner's roots"), nil
	}
	return x.checkCRLs(ctx, e, preferUnexpired(paths, head.Time()))
}

// checkOwner refuses a certificate for a watched name unless one and the same path leads to an own
// issuer and is unrevoked. Otherwise a stray CA could certify anew a key that the owner has revoked.
func (x *examiner) checkOwner(ctx context.Context, head *proof.Head, e replay.Entry, paths []chain.Chain) (*api.Verdict, error) {
	name, guarded := x.policy.guardedName(e)
	if !guarded {
		return nil, nil
	}
	own := x.policy.ownPaths(paths, head.Time())
	if len(own) == 0 {
		return x.vetoName(ctx, e, paths[0], name.String())
	}
	return x.checkCRLs(ctx, e, own)
}

// preferUnexpired drops the paths through an expired CA: no list names that any more, so they would
// outweigh the revocation of its renewed certificate. If there are no others it keeps them, since
// clients may know a path that the log does not.
func preferUnexpired(paths []chain.Chain, now time.Time) []chain.Chain {
	unexpired := slices.DeleteFunc(slices.Clone(paths), func(path chain.Chain) bool { return hasExpiredLink(path, now) })
	if len(unexpired) == 0 {
		return paths
	}
	return unexpired
}

// hasExpiredLink looks at the CAs between the ends of a path. The last one counts only by its key.
func hasExpiredLink(path chain.Chain, now time.Time) bool {
	return len(path) > 2 && path[1:len(path)-1].CheckUnexpired(now) != nil
}

func (x *examiner) vetoName(ctx context.Context, e replay.Entry, path chain.Chain, name string) (*api.Verdict, error) {
	why := fmt.Sprintf("it is for the watched name %s, and from neither an own key nor an own issuer", name)
	return refuse(refusal.Vetoed, why), x.alert(ctx, e, path, name, why)
}

// checkCRLs refuses a certificate that is revoked on every path. Any CA can add a path through a
// certificate of its own making, and then revoke that.
func (x *examiner) checkCRLs(ctx context.Context, e replay.Entry, paths []chain.Chain) (*api.Verdict, error) {
	var listed *refusal.Error
	for _, path := range paths {
		x.crls.AwaitLists(ctx, path)
		err := x.crls.Check(ctx, path)
		if err == nil {
			return nil, ctx.Err() // the wait for a list may have been cut short
		}
		if !errors.As(err, &listed) {
			return nil, err
		}
	}

	if err := x.alert(ctx, e, paths[0], e.Facts.Names[0].String(), "the log calls it current, but "+listed.Message); err != nil {
		return nil, err
	}
	// The check has recorded a veto if the list is an authority that can be shown.
	if veto, err := x.vetoes.against(ctx, e.ID, e.KeyHash()); veto != nil || err != nil {
		return veto, err
	}
	return &api.Verdict{Refusal: listed}, nil
}

func (x *examiner) alert(ctx context.Context, e replay.Entry, path chain.Chain, name, why string) error {
	cert := &alert.Certificate{ID: e.ID, Name: name, Status: proof.Current, Index: e.Index, Summary: new(certtext.Summarize(path[0]))}
	isNew, err := x.monitor.Raise(ctx, "veto/"+e.ID.String(), alert.Alert{Kind: alert.Veto, Message: "a certificate is vetoed: " + why, Certificate: cert})
	if isNew {
		x.logger.Warn("vetoed", "id", e.ID, "name", name, "reason", why)
	}
	return err
}
