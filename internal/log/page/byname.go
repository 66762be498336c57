package page

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"net/url"
	"slices"
	"strconv"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// Bounds on the work for one page. A page that meets one is short, and links to the next.
const (
	maxListings   = 10
	maxEntryReads = 10 * rowsPerPage
)

// A cursor is a place in a search: after a key, in one of its patterns.
type cursor struct {
	Pattern int
	key     []byte
}

// After returns the key as a link has it.
func (c cursor) After() string { return base64.RawURLEncoding.EncodeToString(c.key) }

func parseCursor(query url.Values) (cursor, error) {
	key, keyErr := base64.RawURLEncoding.DecodeString(query.Get("after"))
	pattern, patternErr := strconv.ParseUint(cmp.Or(query.Get("pattern"), "0"), 10, 8)
	if keyErr != nil || patternErr != nil {
		return cursor{}, refusal.Errorf(refusal.Malformed, "the link to this page is damaged")
	}
	return cursor{Pattern: int(pattern), key: key}, nil
}

// A nameWalk collects one page of a search by name. The tree has a certificate once for each of its
// names. It gets a row only under the first that matches, so no two pages have it either.
type nameWalk struct {
	page   *Page
	search names.Search

	at   cursor
	read map[proof.CertID]bool // the certificates met so far
	rows []row
}

// run fills the page, and returns where the next starts, or nil.
func (w *nameWalk) run(ctx context.Context) (*cursor, error) {
	for listings := 0; w.at.Pattern < len(w.search); listings++ {
		if listings == maxListings {
			return &w.at, nil
		}
		found, err := w.list()
		if err != nil {
			return nil, err
		}
		for _, record := range found.Records {
			full, err := w.visit(ctx, record)
			if err != nil || full {
				return &w.at, err
			}
		}

		w.at.key = found.Next
		if found.Next == nil {
			w.at.Pattern++
		}
	}
	return nil, nil
}

func (w *nameWalk) list() (proof.Page, error) {
	log := w.page.log
	pattern := w.search[w.at.Pattern]
	signed, listing, err := log.List(searchtree.Range{Prefix: pattern.Prefix(), After: w.at.key}, api.MaxPage)
	if err != nil {
		return proof.Page{}, err
	}
	head, err := log.Identity().VerifyHead(signed)
	if err != nil {
		return proof.Page{}, err
	}
	q := api.QueryOf(pattern)
	q.After = w.at.key
	return head.VerifyListing(q, listing)
}

// visit moves past a record and gives it a row if it is due one, unless the page is full.
func (w *nameWalk) visit(ctx context.Context, record proof.Record) (full bool, _ error) {
	name, err := names.Parse(record.Name)
	if err != nil {
		return false, err
	}
	if !w.read[record.ID] {
		if len(w.read) == maxEntryReads {
			return true, nil
		}
		e, summary, err := w.page.entry(ctx, record.Index)
		if err != nil {
			return false, err
		}
		facts, err := e.Cert.Facts()
		if err != nil {
			return false, err
		}

		if w.isFirstMatch(name, facts.Names) {
			if len(w.rows) == rowsPerPage {
				return true, nil
			}
			w.rows = append(w.rows, row{ID: record.ID, Status: record.Status, Name: record.Name, Cert: summary})
		}
		w.read[record.ID] = true
	}

	w.at.key = name.Key(record.ID)
	return false, nil
}

// isFirstMatch reports whether the search meets no other of a certificate's names before this one.
func (w *nameWalk) isFirstMatch(name names.Name, all []names.Name) bool {
	earlier := w.search[:w.at.Pattern]
	present := w.search[w.at.Pattern]
	key := name.Prefix(false)
	return !slices.ContainsFunc(all, func(other names.Name) bool {
		return earlier.Matches(other) || present.Matches(other) && bytes.Compare(other.Prefix(false), key) < 0
	})
}
