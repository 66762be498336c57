package page

import (
	"context"
	"net/url"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

const rowsPerPage = 50

// results are what was typed, read as a name and as a number. "cafe" and "1000" are both.
type results struct {
	Sections []section
	Next     *cursor // nil on the last page
}

// A section is the certificates that one reading of the search finds.
type section struct {
	Title string
	Rows  []row
	Cut   bool // there are more, and no page for them
}

// A row is one certificate.
type row struct {
	ID     proof.CertID
	Status proof.Status
	Name   string // the first that matched
	Cert   certtext.Summary
}

// OtherNames returns how many names the certificate has besides the one shown.
func (r row) OtherNames() int { return len(r.Cert.Names) - 1 }

func (p *Page) search(ctx context.Context, typed string, subdomains bool, query url.Values) (*results, error) {
	from, err := parseCursor(query)
	if err != nil {
		return nil, err
	}
	r := new(results)
	number, isNumber := parseNumber(typed)
	if isNumber && !query.Has("after") {
		r.Sections, err = p.findNumber(ctx, number)
		if err != nil {
			return nil, err
		}
	}

	search, err := names.ParseSearch(typed, subdomains)
	if err != nil && !isNumber {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	named := &nameWalk{page: p, search: search, at: from, read: make(map[proof.CertID]bool)}
	r.Next, err = named.run(ctx)
	if err != nil {
		return nil, err
	}

	switch {
	case !isNumber || len(named.rows) > 0 || r.Next != nil:
		r.Sections = append(r.Sections, section{Title: search.Describe(), Rows: named.rows})
	case len(r.Sections) == 0:
		r.Sections = []section{{Title: number.describe()}}
	}
	return r, nil
}
