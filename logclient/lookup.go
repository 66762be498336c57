package logclient

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"iter"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

// List returns one page of the search tree's records.
func (c *Client) List(ctx context.Context, q proof.Query) (*proof.Head, proof.Page, error) {
	out, err := c.api.Lookup(ctx, q)
	if err != nil {
		return nil, proof.Page{}, public(err)
	}
	head, err := c.accept(ctx, out.Head)
	if err != nil {
		return nil, proof.Page{}, err
	}
	page, err := head.VerifyListing(q, out.Listing)
	if err != nil {
		return nil, proof.Page{}, err
	}
	return head, page, nil
}

// A Match is a certificate that [Client.Lookup] found.
type Match struct {
	proof.Record                   // under the first name that matched
	Certificate  *x509.Certificate // without its signature, if it was logged as a precertificate
}

// Lookup yields, once each, every certificate for a name and for the wildcard that covers it;
// with subdomains, also those for every name below it. The name may be a pattern: [proof.Query]
// says how to write both. A web URL stands for its host and for itself as a URI name.
//
// If the sequence ends without an error, it is proved to hold all that was logged when it began.
func (c *Client) Lookup(ctx context.Context, name string, subdomains bool) iter.Seq2[Match, error] {
	return func(yield func(Match, error) bool) {
		_, err := c.LookupFunc(ctx, name, subdomains, func(m Match) error {
			if !yield(m, nil) {
				return errStopped
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopped) {
			yield(Match{}, err)
		}
	}
}

var errStopped = errors.New("the caller wants no more matches")

// LookupFunc calls visit for each match that [Client.Lookup] would yield, and stops at its first
// error. It returns the head under which the matches are proved complete. Those from later pages
// may be newer than that head.
func (c *Client) LookupFunc(ctx context.Context, name string, subdomains bool, visit func(Match) error) (*proof.Head, error) {
	w := lookup{client: c, visit: visit, vouch: func(*proof.Head) error { return nil }}
	return w.search(ctx, name, subdomains)
}

// search visits the matches of a name, and returns the head of the first page.
func (w *lookup) search(ctx context.Context, name string, subdomains bool) (*proof.Head, error) {
	search, err := names.ParseSearch(name, subdomains)
	if err != nil {
		return nil, err
	}
	w.seen = make(map[proof.CertID]bool)
	for _, pattern := range search {
		if err := w.run(ctx, api.QueryOf(pattern)); err != nil {
			return nil, err
		}
	}
	return w.first, nil
}

// A lookup is the progress of one call of [Client.LookupFunc] through its queries and their pages.
type lookup struct {
	client *Client
	first  *proof.Head
	seen   map[proof.CertID]bool
	visit  func(Match) error
	vouch  func(*proof.Head) error // is asked about the head of each page, before the page counts
}

// run visits the matches of q.
func (w *lookup) run(ctx context.Context, q proof.Query) error {
	for {
		head, page, err := w.client.List(ctx, q)
		if err != nil {
			return err
		}
		if err := w.vouch(head); err != nil {
			return err
		}
		if w.first == nil {
			w.first = head
		}
		// Keys never leave the tree, so a later head will do for a later page; an earlier one won't.
		if head.Size() < w.first.Size() {
			return fmt.Errorf("%w: the log answered from an older head in mid-listing", proof.ErrTooOld)
		}

		unseen := slices.DeleteFunc(page.Records, func(r proof.Record) bool {
			seen := w.seen[r.ID]
			w.seen[r.ID] = true
			return seen
		})
		for records := range slices.Chunk(unseen, api.MaxLeaves) {
			matches, err := w.client.certificates(ctx, head, records)
			if err != nil {
				return err
			}
			for _, m := range matches {
				if err := w.visit(m); err != nil {
					return err
				}
			}
		}
		q.After = page.Next
		if q.After == nil {
			return nil
		}
	}
}

// certificates fetches the entries that records point to, and checks them against head.
func (c *Client) certificates(ctx context.Context, head *proof.Head, records []proof.Record) ([]Match, error) {
	indexes := make([]uint64, len(records))
	for i, r := range records {
		indexes[i] = r.Index
	}
	out, err := c.api.Leaves(ctx, indexes, head.Size())
	if err != nil {
		return nil, public(err)
	}
	if len(out.Leaves) != len(records) {
		return nil, fmt.Errorf("%w: the log sent %d leaves, not %d", proof.ErrMalformed, len(out.Leaves), len(records))
	}
	matches := make([]Match, len(records))
	for i, r := range records {
		cert, err := certificateOf(head, r, out.Leaves[i])
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", r.Index, err)
		}
		matches[i] = Match{Record: r, Certificate: cert}
	}
	return matches, nil
}

func certificateOf(head *proof.Head, r proof.Record, offered api.ProvenLeaf) (*x509.Certificate, error) {
	path, err := api.ParseHashes(offered.AuditPath)
	if err != nil {
		return nil, err
	}
	if err := head.VerifyInclusion(r.Index, tlog.RecordHash(offered.Leaf), path); err != nil {
		return nil, err
	}
	leaf, err := entry.ParseLeaf(offered.Leaf)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", proof.ErrMalformed, err)
	}
	if leaf.ID != r.ID {
		return nil, fmt.Errorf("%w: the entry is not about certificate %v", proof.ErrWrongProof, r.ID)
	}
	return leaf.Cert.Parse()
}
