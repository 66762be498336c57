package crlwatch

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A gap is why a certificate of a chain is not covered.
type gap struct {
	subject    string // of an issuer; empty for the first certificate
	cause      error  // from package crl, unless notApplied
	fetch      error  // what is wrong with its URL, if anything
	hasURL     bool
	notApplied bool // the cause is a list that the log has not applied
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
	case g.notApplied:
		return api.GapNotApplied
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
	policy    Policy
	log       Log
	families  *familyCache
	catalog   *catalog
	reach     *reach
	unapplied *unappliedSet
	poller    *Poller
	named     *namedLists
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
		lists, why := r.coverOne(c, i)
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

// coverOne tries the lists from the own URLs of c[i], and then the pushed and named ones as well. A list
// from another URL may be a shard that does not say so, and never stands in for the certificate's own.
func (r *Reporter) coverOne(c chain.Chain, i int) ([]*keptList, *gap) {
	for _, u := range r.unappliedFor(c, i) {
		if u.Reason != api.UnappliedOlder {
			return nil, &gap{notApplied: true, cause: fmt.Errorf("a CRL of %q, dated %s, is not applied: %s", u.Issuer, u.ThisUpdate.Format(time.RFC3339), u.Why)}
		}
	}

	own := urlsOf(c[i])
	urls := r.poller.toFollow(own, c, i)
	why := &gap{hasURL: len(own) > 0}
	for _, othersToo := range []bool{false, true} {
		var kept []*keptList
		var candidates []crl.Candidate
		for signer, k := range r.reach.lists(c, i) {
			if slices.Contains(urls, k.url) || othersToo && k.isPushedOrNamed() {
				kept = append(kept, k)
				candidates = append(candidates, crl.Candidate{List: k.List, Signer: signer.cert, Assigned: isNamed(k.url)})
			}
		}
		if len(kept) == 0 && !othersToo {
			continue
		}

		covering, err := crl.Cover(c[i], c[i+1], candidates, r.log.Now())
		if err == nil {
			return slices.DeleteFunc(kept, func(k *keptList) bool { return !slices.Contains(covering, k.List) }), nil
		}
		why.cause = err
	}

	for _, url := range urls {
		why.fetch = cmp.Or(why.fetch, r.poller.trouble(url, c[i+1]))
	}
	why.fetch = cmp.Or(why.fetch, r.named.trouble())
	return nil, why
}

// unappliedFor returns the lists that speak for the issuer of c[i], and that are not applied to it.
func (r *Reporter) unappliedFor(c chain.Chain, i int) (all []api.UnappliedCRL) {
	for _, signer := range r.reach.signers(c[i+1:]) {
		all = append(all, r.unapplied.signedBy(signer.cert)...)
	}
	if r.reach.upgraded.Load() {
		return all
	}
	for signer, k := range r.reach.lists(c, i) {
		if !k.NamesIssuerOf(c[i]) {
			continue
		}
		if why := r.reach.standing(k, signer, c, i).withheld; why != "" {
			all = append(all, describeWithheld(k, why))
		}
	}
	return all
}

func describeWithheld(k *keptList, why string) api.UnappliedCRL {
	return api.UnappliedCRL{CRL: describe(k.List), Reason: api.UnappliedNeedsUpgrade, Why: upgradeAdvice(why)}
}

// latestOf returns each list once, the latest first.
func latestOf(lists []api.UnappliedCRL) []api.UnappliedCRL {
	slices.SortStableFunc(lists, func(a, b api.UnappliedCRL) int {
		return cmp.Or(b.ThisUpdate.Compare(a.ThisUpdate), cmp.Compare(a.SHA256, b.SHA256))
	})
	return slices.CompactFunc(lists, func(a, b api.UnappliedCRL) bool { return a.SHA256 == b.SHA256 })
}

func fewUnapplied(lists []api.UnappliedCRL) []api.UnappliedCRL {
	return lists[:min(len(lists), api.MaxUnapplied)]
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
	out := new(api.Coverage)
	for i := range len(c) - 1 {
		out.Unapplied = append(out.Unapplied, r.unappliedFor(c, i)...)
		out.Unapplied = append(out.Unapplied, r.reach.namesakesListing(c, i)...)
	}
	out.Unapplied = fewUnapplied(latestOf(out.Unapplied))

	by, why := r.cover(c)
	if why != nil {
		out.Gap = why.reason()
		out.Why = why.Error()
		return out, nil
	}
	out.Covered = true
	for i, lists := range by {
		for _, k := range lists {
			covering := api.CoveringCRL{CRL: describe(k.List), Position: i, URL: k.url, Checked: r.poller.confirmedAt(k.url, c[i+1])}
			if isNamed(k.url) {
				covering.URL = publicName(k.url)
				covering.Checked = r.named.confirmedAt(k.url)
			}
			out.CRLs = append(out.CRLs, covering)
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
		Uncovered: map[string]int{api.GapNoURL: 0, api.GapNotFetched: 0, api.GapStale: 0, api.GapUnusable: 0, api.GapNotApplied: 0},
		UnappliedCounts: map[string]int{
			api.UnappliedNeedsUpgrade: 0, api.UnappliedUnusable: 0, api.UnappliedEarly: 0, api.UnappliedNoRoom: 0, api.UnappliedOlder: 0,
			api.UnappliedOtherKey: 0,
		},
	}
	for _, f := range families {
		if _, why := r.cover(f.chain); why != nil {
			health.Uncovered[why.reason()] += f.current
		} else {
			health.Covered += f.current
		}
	}

	unapplied := r.unapplied.all()
	for _, k := range r.catalog.all() {
		health.Lists++
		health.Serials += k.serials()
		if why := r.reach.withheldFrom(k, families); why != "" {
			unapplied = append(unapplied, describeWithheld(k, why))
		}
		if k.namesOtherKeys.Load() {
			unapplied = append(unapplied, describeNamesake(k))
		}
	}
	unapplied = latestOf(unapplied)
	for _, u := range unapplied {
		health.UnappliedCounts[u.Reason]++
	}
	health.Unapplied = fewUnapplied(unapplied)

	r.poller.summarize(health)
	r.named.summarize(health)
	return health, nil
}
