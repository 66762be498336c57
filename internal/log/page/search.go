package page

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

const rowsPerPage = 50

type results struct {
	Name     string
	Rows     []row
	Next     string
	Wildcard string // the wildcard name that covers Name, if it has certificates
}

type row struct {
	proof.Record
	Cert certtext.Summary
}

func (p *Page) search(ctx context.Context, typed string, subdomains bool, after string) (*results, error) {
	name, err := names.Parse(typed)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	cursor, err := base64.RawURLEncoding.DecodeString(after)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "the link to this page is damaged")
	}

	found, err := p.list(name, subdomains, cursor)
	if err != nil {
		return nil, err
	}
	r := &results{Name: name.String(), Next: base64.RawURLEncoding.EncodeToString(found.Next)}
	for _, record := range found.Records {
		_, summary, err := p.entry(ctx, record.Index)
		if err != nil {
			return nil, err
		}
		r.Rows = append(r.Rows, row{Record: record, Cert: summary})
	}

	if wildcard, ok := name.Wildcard(); ok {
		found, err = p.list(wildcard, false, nil)
		if len(found.Records) > 0 {
			r.Wildcard = wildcard.String()
		}
	}
	return r, err
}

func (p *Page) list(name names.Name, subdomains bool, after []byte) (proof.Page, error) {
	signed, listing, err := p.log.List(searchtree.Range{Prefix: name.Prefix(subdomains), After: after}, rowsPerPage)
	if err != nil {
		return proof.Page{}, err
	}
	head, err := p.log.Identity().VerifyHead(signed)
	if err != nil {
		return proof.Page{}, err
	}
	return head.VerifyListing(proof.Query{Name: name.String(), Subdomains: subdomains, After: after}, listing)
}

func (p *Page) entry(ctx context.Context, index uint64) (ctlog.Entry, certtext.Summary, error) {
	entries, err := p.log.Entries(ctx, index, 1)
	if err != nil {
		return ctlog.Entry{}, certtext.Summary{}, err
	}
	cert, err := entries[0].Cert.Parse()
	if err != nil {
		return ctlog.Entry{}, certtext.Summary{}, err
	}
	return entries[0], certtext.Summarize(cert), nil
}

type history struct {
	ID       proof.CertID
	Status   proof.Status
	Cert     certtext.Summary
	Coverage *api.Coverage
	Events   []event
}

type event struct {
	Index uint64
	Time  time.Time
	What  string
}

func (p *Page) history(ctx context.Context, id string) (*history, error) {
	h := new(history)
	if err := h.ID.UnmarshalText([]byte(id)); err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	h.Status = p.log.Status(h.ID)
	if h.Status == proof.Unknown {
		return nil, refusal.Errorf(refusal.NotFound, "the log has no certificate with that ID")
	}

	for _, index := range p.log.History(h.ID) {
		e, summary, err := p.entry(ctx, index)
		if err != nil {
			return nil, err
		}
		what, err := p.describe(ctx, e)
		if err != nil {
			return nil, err
		}
		h.Cert = summary
		h.Events = append(h.Events, event{Index: index, Time: e.Time, What: what})
	}
	if h.Status == proof.Current {
		h.Coverage, _ = p.crls.Coverage(ctx, h.ID) // left out if it cannot be had
	}
	return h, nil
}

func (p *Page) describe(ctx context.Context, e ctlog.Entry) (string, error) {
	switch {
	case e.Event == entry.Issued && e.Cert.Precert:
		return "logged as a precertificate", nil
	case e.Event == entry.Issued:
		return "logged", nil
	case e.Event == entry.Reencoded:
		return "logged again in another encoding", nil
	case e.Event != entry.Revoked:
		return e.Event.String(), nil
	}

	blob, err := p.log.Blob(ctx, e.Authority)
	if err != nil {
		return "", err
	}
	encoded, err := io.ReadAll(blob)
	if err != nil {
		return "", err
	}
	authority, err := entry.ParseAuthority(encoded)
	if err != nil {
		return "", fmt.Errorf("entry %d: %w", e.Index, err)
	}

	switch {
	case authority.CRL != nil && len(authority.CRL.Issuers) > 1:
		return "revoked with its issuer, by a CRL", nil
	case authority.CRL != nil:
		return "revoked by its issuer's CRL", nil
	case authority.Request.Reason == proof.KeyCompromise:
		return "revoked by its own key, which is compromised", nil
	}
	return "revoked by its own key", nil
}
