package crlwatch

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A gap is why a certificate of a chain is not covered.
type gap struct {
	subject string // of an issuer; empty for the first certificate
	cause   error  // from package crl
	fetch   error  // what is wrong with its URL, if anything
	hasURL  bool
}

func (g *gap) Error() string {
	text := g.cause.Error()
	if g.fetch != nil {
		text += "; " + g.fetch.Error()
	} else if !g.hasURL && errors.Is(g.cause, crl.ErrNoList) {
		text += "; it names no HTTP distribution point"
	}
	if g.subject != "" {
		text = fmt.Sprintf("issuer %q: %s", g.subject, text)
	}
	return text
}

// reason sorts gaps into a few kinds, for metrics.
func (g *gap) reason() string {
	switch {
	case errors.Is(g.cause, crl.ErrStale):
		return api.GapStale
	case !errors.Is(g.cause, crl.ErrNoList):
		return api.GapUnusable
	case g.hasURL:
		return api.GapNotFetched
	}
	return api.GapNoURL
}

// cover returns, for each certificate of c but the root, the lists that would name it if it were revoked.
func (w *Watcher) cover(c chain.Chain) ([][]*held, *gap) {
	if len(c) < 2 {
		return nil, &gap{cause: fmt.Errorf("%w: the certificate is itself a root", crl.ErrNoList)}
	}
	by := make([][]*held, len(c)-1)
	for i := range by {
		var why *gap
		if by[i], why = w.coverOne(c[i], c[i+1]); why != nil {
			if i > 0 {
				why.subject = c[i].Subject.String()
			}
			return nil, why
		}
	}
	return by, nil
}

// coverOne tries the lists from the certificate's own URLs, and then the pushed ones as well. A list
// from another URL may be a shard that does not say so, and never stands in for the certificate's own.
func (w *Watcher) coverOne(cert, issuer *x509.Certificate) ([]*held, *gap) {
	urls := w.withDeltas(urlsOf(cert), issuer)
	why := &gap{hasURL: len(urls) > 0}
	for _, pushed := range []bool{false, true} {
		var candidates []*held
		var lists []*crl.List
		for _, h := range w.signedBy(issuer) {
			if slices.Contains(urls, h.url) || pushed && h.url == "" {
				candidates, lists = append(candidates, h), append(lists, h.list.List)
			}
		}
		if len(lists) == 0 && !pushed {
			continue
		}
		var covering []*crl.List
		if covering, why.cause = crl.Cover(cert, issuer, lists, w.cfg.Log.Now()); why.cause == nil {
			return slices.DeleteFunc(candidates, func(h *held) bool { return !slices.Contains(covering, h.list.List) }), nil
		}
	}
	for _, url := range urls {
		why.fetch = cmp.Or(why.fetch, w.trouble(url, issuer))
	}
	return nil, why
}

// Coverage says which lists cover a logged certificate and its issuers, or why none do.
func (w *Watcher) Coverage(ctx context.Context, id proof.CertID) (*api.Coverage, error) {
	history := w.cfg.Log.History(id)
	if len(history) == 0 {
		return nil, refusal.Errorf(refusal.NotFound, "certificate %v is not logged", id)
	}
	c, err := w.cfg.Log.Chain(ctx, history[0])
	if err != nil {
		return nil, err
	}
	by, why := w.cover(c)
	if why != nil {
		return &api.Coverage{Gap: why.reason(), Why: why.Error()}, nil
	}
	out := &api.Coverage{Covered: true}
	for i, lists := range by {
		for _, h := range lists {
			out.CRLs = append(out.CRLs, api.CoveringCRL{CRL: describe(h.list.List), Position: i, URL: h.url, Checked: w.confirmedAt(h, c[i+1])})
		}
	}
	return out, nil
}

func describe(l *crl.List) api.CRL {
	d := api.CRL{SHA256: hex.EncodeToString(l.Hash[:]), Issuer: l.Issuer(), ThisUpdate: l.ThisUpdate, NextUpdate: l.NextUpdate, Entries: l.Entries}
	if l.Number != nil {
		d.Number = l.Number.String()
	}
	return d
}

// Health sums up the coverage of all current certificates, in time linear in their families.
func (w *Watcher) Health(ctx context.Context) (*api.CRLHealth, error) {
	families, err := w.liveFamilies(ctx)
	if err != nil {
		return nil, err
	}
	health := &api.CRLHealth{
		IntervalSeconds: w.cfg.Interval.Seconds(), Required: w.cfg.Require,
		Uncovered: map[string]int{api.GapNoURL: 0, api.GapNotFetched: 0, api.GapStale: 0, api.GapUnusable: 0},
	}
	for _, f := range families {
		if _, why := w.cover(f.chain); why != nil {
			health.Uncovered[why.reason()] += f.current
		} else {
			health.Covered += f.current
		}
	}
	for _, h := range w.all() {
		health.Lists++
		health.Serials += h.serials()
	}
	w.mu.RLock()
	defer w.mu.RUnlock()
	health.URLs = len(w.sources)
	for _, s := range w.sources {
		if s.err != nil {
			health.FailingURLs++
		}
		if !s.confirmed.IsZero() && (health.OldestCheck.IsZero() || s.confirmed.Before(health.OldestCheck)) {
			health.OldestCheck = s.confirmed
		}
	}
	return health, nil
}
