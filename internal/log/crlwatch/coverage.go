package crlwatch

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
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

// A Reporter says which certificates are covered: those for which the log has every list that
// would name them, or an issuer of theirs, once revoked.
type Reporter struct {
	policy   Policy
	log      *ctlog.Log
	families *familyCache
	catalog  *catalog
	poller   *Poller
}

// RequiredGap returns why c is not covered, if the operator requires that it be.
func (r *Reporter) RequiredGap(c chain.Chain) error {
	if !r.policy.Require {
		return nil
	}
	if _, why := r.cover(c); why != nil {
		return why
	}
	return nil
}

// cover returns the lists that cover each certificate of c but the root.
func (r *Reporter) cover(c chain.Chain) ([][]*keptList, *gap) {
	if len(c) < 2 {
		return nil, &gap{cause: fmt.Errorf("%w: the certificate is itself a root", crl.ErrNoList)}
	}
	by := make([][]*keptList, len(c)-1)
	for i := range by {
		lists, why := r.coverOne(c[i], c[i+1])
		if why != nil {
			if i > 0 {
				why.subject = c[i].Subject.String()
			}
			return nil, why
		}
		by[i] = lists
	}
	return by, nil
}

// coverOne tries the lists from the certificate's own URLs, and then the pushed ones as well. A list
// from another URL may be a shard that does not say so, and never stands in for the certificate's own.
func (r *Reporter) coverOne(cert, issuer *x509.Certificate) ([]*keptList, *gap) {
	urls := r.poller.withDeltas(urlsOf(cert), issuer)
	why := &gap{hasURL: len(urls) > 0}
	for _, pushedToo := range []bool{false, true} {
		var candidates []*keptList
		var lists []*crl.List
		for _, k := range r.catalog.signedBy(issuer) {
			if slices.Contains(urls, k.url) || pushedToo && k.url == "" {
				candidates = append(candidates, k)
				lists = append(lists, k.List)
			}
		}
		if len(lists) == 0 && !pushedToo {
			continue
		}

		covering, err := crl.Cover(cert, issuer, lists, r.log.Now())
		if err == nil {
			return slices.DeleteFunc(candidates, func(k *keptList) bool { return !slices.Contains(covering, k.List) }), nil
		}
		why.cause = err
	}

	for _, url := range urls {
		why.fetch = cmp.Or(why.fetch, r.poller.trouble(url, issuer))
	}
	return nil, why
}

// Coverage says which lists cover a logged certificate and its issuers, or why none do.
func (r *Reporter) Coverage(ctx context.Context, id proof.CertID) (*api.Coverage, error) {
	c, err := r.log.ChainOf(ctx, id)
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, refusal.Errorf(refusal.NotFound, "certificate %v is not logged", id)
	}
	by, why := r.cover(c)
	if why != nil {
		return &api.Coverage{Gap: why.reason(), Why: why.Error()}, nil
	}

	out := &api.Coverage{Covered: true}
	for i, lists := range by {
		for _, k := range lists {
			out.CRLs = append(out.CRLs, api.CoveringCRL{CRL: describe(k.List), Position: i, URL: k.url, Checked: r.poller.confirmedAt(k.url, c[i+1])})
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
func (r *Reporter) Health(ctx context.Context) (*api.CRLHealth, error) {
	families, err := r.families.live(ctx)
	if err != nil {
		return nil, err
	}
	health := &api.CRLHealth{
		IntervalSeconds: r.policy.Interval.Seconds(), Required: r.policy.Require,
		Uncovered: map[string]int{api.GapNoURL: 0, api.GapNotFetched: 0, api.GapStale: 0, api.GapUnusable: 0},
	}
	for _, f := range families {
		if _, why := r.cover(f.chain); why != nil {
			health.Uncovered[why.reason()] += f.current
		} else {
			health.Covered += f.current
		}
	}
	for _, k := range r.catalog.all() {
		health.Lists++
		health.Serials += k.serials()
	}
	r.poller.summarize(health)
	return health, nil
}
