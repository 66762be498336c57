package proof

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
)

// A Presence is a proof that a certificate is in the search tree under its first name.
type Presence []byte

// A Listing is a proof of which certificates a name has. With none, it is the proof of the
// name's absence.
type Listing []byte

// A Record is what the search tree holds for one certificate under one name.
type Record struct {
	Name   string // normalised; printable ASCII
	ID     CertID
	Status Status
	Index  uint64 // the entry that gave the certificate this status
}

// VerifyPresence checks that cert, whose ID is id, had been logged by the head's time. It may
// have been revoked since it was logged: look at the record's status.
func (h *Head) VerifyPresence(cert *x509.Certificate, id CertID, p Presence) (Record, error) {
	facts, err := tbs.Parse(cert.RawTBSCertificate)
	if err != nil {
		return Record{}, fmt.Errorf("%w: %w", ErrWrongProof, err)
	}
	value, err := searchtree.VerifyPath(h.signed.SearchRoot, facts.Names[0].Key(id), p)
	if err != nil {
		return Record{}, searchError("presence of certificate "+id.String(), err)
	}
	return h.record(facts.Names[0], id, value)
}

// A Query selects records of the search tree.
type Query struct {
	// Name is a host, IP address, e-mail address or URI. Case, a trailing dot and Unicode do not
	// matter, and a web URL stands for its host. Write a common name as "cn:Some Name".
	Name string

	// Subdomains adds every name below Name, wildcards included.
	Subdomains bool

	// ID, if it is not zero, selects that certificate only. It overrides Subdomains.
	ID CertID

	// After continues a listing: it is the Next of the previous [Page].
	After []byte

	// Pattern lets Name stand for many names, and refuses it if it only seems to:
	//
	//	*.example.com              every host below example.com, at any depth
	//	10.0.0.0/8                 every address in the network
	//	spiffe://example.org       every URI there; so for any URI with no path, or a last "/"
	//	spiffe://example.org/web*  every URI that starts so
	//	*@example.com              every e-mail address there
	//
	// Subdomains then also adds the paths below a URI. ID must be zero.
	Pattern bool
}

// selection returns the names that q asks for, and what the keys to be listed start with.
func (q Query) selection() (names.Pattern, []byte, error) {
	if !q.Pattern {
		name, err := names.Parse(q.Name)
		return name.Pattern(q.Subdomains), name.Select(q.Subdomains, q.ID), err
	}
	if q.ID != (CertID{}) {
		return names.Pattern{}, nil, errors.New("a query cannot have both a pattern and an ID")
	}
	pattern, err := names.ParsePattern(q.Name, q.Subdomains)
	return pattern, pattern.Prefix(), err
}

// A Page is the first records of a [Query], with none left out. That of a pattern may have no
// records and still not be the last.
type Page struct {
	Records []Record
	Next    []byte // nil on the last page
}

// VerifyListing checks the log's answer to q. A first page with no records and no next page proves
// that the log had no certificate for the name at the head's time.
func (h *Head) VerifyListing(q Query, p Listing) (Page, error) {
	pattern, prefix, err := q.selection()
	if err != nil {
		return Page{}, err
	}
	items, more, err := searchtree.VerifyListing(h.signed.SearchRoot, searchtree.Range{Prefix: prefix, After: q.After}, p)
	if err != nil {
		return Page{}, searchError("listing of "+pattern.String(), err)
	}

	var page Page
	for _, item := range items {
		name, id, err := names.SplitKey(item.Key)
		if err != nil {
			return Page{}, fmt.Errorf("%w: %w", ErrMalformed, err)
		}
		record, err := h.record(name, id, item.Value)
		if err != nil {
			return Page{}, err
		}
		if pattern.Matches(name) {
			page.Records = append(page.Records, record)
		}
	}
	if more {
		page.Next = items[len(items)-1].Key
	}
	return page, nil
}

func (h *Head) record(name names.Name, id CertID, v searchtree.Value) (Record, error) {
	status := Status(v.Status)
	if status == Unknown || status > Expired || v.Index >= h.signed.Size {
		return Record{}, fmt.Errorf("%w: the search tree gives certificate %v as %v at entry %d of %d",
			ErrMalformed, id, status, v.Index, h.signed.Size)
	}
	return Record{Name: name.String(), ID: id, Status: status, Index: v.Index}, nil
}

func searchError(what string, err error) error {
	if errors.Is(err, searchtree.ErrMalformed) {
		return fmt.Errorf("%w: %s: %w", ErrMalformed, what, err)
	}
	return fmt.Errorf("%w: %s: %w", ErrWrongProof, what, err)
}
