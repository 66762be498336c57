package ctlog

import (
	"context"
	"crypto/x509"
	"io"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/internal/store"
)

// HashTile returns the contents of a tile of hashes.
func (r *EntryReader) HashTile(t tile.Tile) (hashes []byte, err error) {
	err = r.published.read(func(v state.View) error {
		if err := checkTile(t, v.Size()); err != nil {
			return err
		}
		hashes, err = t.ReadHashes(v)
		return err
	})
	return hashes, err
}

// TileEntries returns n entries of a data tile, from the one at offset on. It returns none unless
// the whole tile is published.
func (r *EntryReader) TileEntries(ctx context.Context, t tile.Tile, offset, n int) ([]tile.Entry, error) {
	err := r.published.read(func(v state.View) error { return checkTile(t, v.Size()) })
	if err != nil {
		return nil, err
	}
	stored, err := r.Entries(ctx, t.Start()+uint64(offset), n)
	if err != nil {
		return nil, err
	}

	entries := make([]tile.Entry, len(stored))
	for i, e := range stored {
		entries[i] = tile.NewEntry(e.LeafBytes, e.Extra)
	}
	return entries, nil
}

func checkTile(t tile.Tile, size uint64) error {
	if t.End() > size {
		return refusal.Errorf(refusal.NotFound, "%s needs %d entries; the log has %d", t.Path(), t.End(), size)
	}
	return nil
}

// Issuer returns the CA certificate with the given hash. Issuers are stored among the CRLs and the
// authorities, which it does not return.
func (r *EntryReader) Issuer(ctx context.Context, digest entry.Digest) ([]byte, error) {
	unknown := refusal.Errorf(refusal.NotFound, "there is no issuer %x", digest)
	blob, err := r.Blob(ctx, digest)
	if refusal.CodeOf(err) == refusal.NotFound {
		return nil, unknown
	}
	if err != nil {
		return nil, err
	}

	der, err := io.ReadAll(io.LimitReader(blob, store.BlobChunk))
	if err != nil {
		return nil, err
	}
	if _, err := x509.ParseCertificate(der); err != nil {
		return nil, unknown
	}
	return der, nil
}
