package api

import (
	"context"
	"encoding/base64"
	"net/url"

	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

// QueryOf returns the query for the first page of p.
func QueryOf(p names.Pattern) proof.Query {
	_, plain := p.Plain()
	return proof.Query{Name: p.String(), Subdomains: p.Below(), Pattern: !plain}
}

// Lookup fetches one page of a listing.
func (c *Client) Lookup(ctx context.Context, q proof.Query) (*Lookup, error) {
	query, err := selectNames(q)
	if err != nil {
		return nil, err
	}
	if q.ID != (proof.CertID{}) {
		query.Set("id", q.ID.String())
	}
	if q.After != nil {
		query.Set("after", base64.RawURLEncoding.EncodeToString(q.After))
	}
	return get[Lookup](ctx, c, PathLookup, query)
}

// selectNames returns the parameters for the names of q. It sends them normalised, so that the log
// need not share our Unicode tables.
func selectNames(q proof.Query) (url.Values, error) {
	if !q.Pattern {
		name, err := names.Parse(q.Name)
		query := url.Values{"name": {name.String()}}
		if q.Subdomains {
			query.Set("subdomains", "true")
		}
		return query, err
	}

	pattern, err := names.ParsePattern(q.Name, q.Subdomains)
	if err != nil {
		return nil, err
	}
	if name, ok := pattern.Plain(); ok && !pattern.Below() {
		return url.Values{"name": {name.String()}}, nil
	}
	// A log that ignores "prefix" lists the anchor instead, which is a shorter page of the same run.
	return url.Values{
		"prefix":     {base64.RawURLEncoding.EncodeToString(pattern.Prefix())},
		"name":       {pattern.Anchor(q.After).String()},
		"subdomains": {"true"},
	}, nil
}
