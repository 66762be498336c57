package replay

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

const (
	maxCachedIssuerBytes = 4 << 20
	minIssuerCost        = 256
)

// Issuers completes entries that name their issuers by hash, as those in a store and in a tile do.
// It is safe for concurrent use.
type Issuers struct {
	blobs Blobs
	ders  memo[[]byte]
}

// NewIssuers returns an Issuers that reads certificates from blobs.
func NewIssuers(blobs Blobs) *Issuers {
	return &Issuers{blobs: blobs, ders: memo[[]byte]{limit: maxCachedIssuerBytes}}
}

// Get returns the certificate with a hash.
func (s *Issuers) Get(ctx context.Context, digest entry.Digest) ([]byte, error) {
	return s.ders.get(digest, func() ([]byte, int, error) {
		der, err := s.blobs.Read(ctx, digest, chain.MaxCertificate)
		return der, minIssuerCost + cap(der), err
	})
}

// Page returns records as a page. An entry's extra data is put together only when it is needed,
// since it may be far larger than its record.
func (s *Issuers) Page(start uint64, records []entry.Record) Page {
	page := Page{Start: start, Extra: func(ctx context.Context, i int) ([]byte, error) { return s.extra(ctx, records[i]) }}
	for _, record := range records {
		page.Leaves = append(page.Leaves, record.Leaf)
	}
	return page
}

func (s *Issuers) extra(ctx context.Context, record entry.Record) ([]byte, error) {
	extra := entry.Extra{Precert: record.Precert}
	for _, digest := range record.Issuers {
		der, err := s.Get(ctx, digest)
		if err != nil {
			return nil, err
		}
		extra.Issuers = append(extra.Issuers, der)
	}
	return extra.Bytes()
}
