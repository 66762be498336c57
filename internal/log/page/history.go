package page

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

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

// fingerprint returns the SHA-256 of an entry's certificate or precertificate.
func fingerprint(e ctlog.Entry) entry.Digest { return sha256.Sum256(e.Extra.Chain(e.Leaf)[0]) }

// entriesOf returns a certificate's ID and the indexes of its entries, oldest first.
func (p *Page) entriesOf(typed string) (proof.CertID, []uint64, error) {
	var id proof.CertID
	if err := id.UnmarshalText([]byte(typed)); err != nil {
		return id, nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	indexes := p.log.History(id)
	if err := p.log.Available(); err != nil {
		return id, nil, err
	}
	if len(indexes) == 0 {
		return id, nil, refusal.Errorf(refusal.NotFound, "the log has no certificate with that ID")
	}
	return id, indexes, nil
}

// A history is all that the log has of one certificate.
type history struct {
	ID       proof.CertID
	Status   proof.Status
	Cert     certtext.Summary
	Coverage *api.Coverage
	Events   []event

	offered ctlog.Entry // for download
}

// Precert reports whether the log has only the precertificate.
func (h *history) Precert() bool { return h.offered.Cert.Precert }

// Fingerprint returns the SHA-256 of what is offered for download.
func (h *history) Fingerprint() string { return fmt.Sprintf("%x", fingerprint(h.offered)) }

// isPreferred chooses among a certificate's encodings: the first that is no precertificate, if any is.
func isPreferred(later, earlier ctlog.Entry) bool {
	return earlier.Leaf == nil || earlier.Cert.Precert && !later.Cert.Precert
}

type event struct {
	Index uint64
	Time  time.Time
	What  string
}

func (p *Page) history(ctx context.Context, typed string) (*history, error) {
	id, indexes, err := p.entriesOf(typed)
	if err != nil {
		return nil, err
	}

	h := &history{ID: id, Status: p.log.Status(id)}
	for _, index := range indexes {
		e, summary, err := p.entry(ctx, index)
		if err != nil {
			return nil, err
		}
		what, err := p.describe(ctx, e)
		if err != nil {
			return nil, err
		}
		h.Cert = summary
		if isPreferred(e, h.offered) {
			h.offered = e
		}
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
