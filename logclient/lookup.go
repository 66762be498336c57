package logclient

import (
	"context"
	"crypto/x509"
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
	name, err := names.Parse(q.Name)
	if err != nil {
		return nil, proof.Page{}, err
	}
	q.Name = name.String() // so that the log need not share our Unicode tables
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
// with subdomains, also those for every name below it. [proof.Query] says how to write the name.
//
// If the sequence ends without an error, it is proved to hold all that was logged when it began.
func (c *Client) Lookup(ctx context.Context, name string, subdomains bool) iter.Seq2[Match, error] {
	return func(yield func(Match, error) bool) {
		parsed, err := names.Parse(name)
		if err != nil {
			yield(Match{}, err)
			return
		}
		queries := []proof.Query{{Name: name, Subdomains: subdomains}}
		if wildcard, ok := parsed.Wildcard(); ok {
			queries = append(queries, proof.Query{Name: wildcard.String()})
		}
		w := lookup{client: c, seen: make(map[proof.CertID]bool), yield: yield}
		for _, q := range queries {
			more, err := w.run(ctx, q)
			if err != nil {
				yield(Match{}, err)
				return
			}
			if !more {
				return
			}
		}
	}
}

// A lookup is the progress of one call of [Client.Lookup] through its queries and their pages.
type lookup struct {
	client *Client
	size   uint64 // of the first head
	seen   map[proof.CertID]bool
	yield  func(Match, error) bool
}

// run yields the matches of q, and reports whether the caller wants more.
func (w *lookup) run(ctx context.Context, q proof.Query) (bool, error) {
	for {
		head, page, err := w.client.List(ctx, q)
		if err != nil {
			return false, err
		}
		// Keys never leave the tree, so a later head will do for a later page; an earlier one won't.
		if head.Size() < w.size {
			return false, fmt.Errorf("%w: the log answered from an older head in mid-listing", proof.ErrTooOld)
		}
		if w.size == 0 {
			w.size = head.Size()
		}

		unseen := slices.DeleteFunc(page.Records, func(r proof.Record) bool {
			seen := w.seen[r.ID]
			w.seen[r.ID] = true
			return seen
		})
		for records := range slices.Chunk(unseen, api.MaxLeaves) {
			matches, err := w.client.certificates(ctx, head, records)
			if err != nil {
				return false, err
			}
			for _, m := range matches {
				if !w.yield(m, nil) {
					return false, nil
				}
			}
		}
		q.After = page.Next
		if q.After == nil {
			return true, nil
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
