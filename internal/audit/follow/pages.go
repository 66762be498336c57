package follow

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"

	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	tilesPerPage = 4

	// tilePause is how many entries come from get-entries after tiles have failed, before they are
	// tried again.
	tilePause = 1 << 16
)

// A downloader fetches the pages under a head, and passes on only those that the log has signed.
//
// It takes full tiles where it can, since a CDN can serve them. Tiles are never held against the
// log: whatever is missing or wrong in one is asked for again through get-entries.
type downloader struct {
	client  *Client
	issuers *replay.Issuers

	tilesFrom uint64 // no tile is tried for an entry before this one
}

func newDownloader(client *Client) *downloader {
	issuer := func(ctx context.Context, digest entry.Digest) (io.ReadCloser, error) {
		der, err := retry(ctx, client, func() ([]byte, error) { return client.API.Issuer(ctx, digest) })
		return io.NopCloser(bytes.NewReader(der)), err
	}
	return &downloader{client: client, issuers: replay.NewIssuers(issuer)}
}

// pages returns the pages that follow edge, up to head. Each has the audit path of its last leaf.
func (d *downloader) pages(head *proof.Head, edge replay.Edge) replay.Source {
	return func(ctx context.Context) iter.Seq2[replay.Page, error] {
		return func(yield func(replay.Page, error) bool) {
			for edge.Size() < head.Size() {
				page, err := d.next(ctx, head, &edge)
				if !yield(page, err) || err != nil {
					return
				}
			}
		}
	}
}

// next returns the page that follows edge, and adds it to edge.
func (d *downloader) next(ctx context.Context, head *proof.Head, edge *replay.Edge) (replay.Page, error) {
	start := edge.Size()
	if fullTiles := head.Size()/tile.FullWidth - start/tile.FullWidth; fullTiles > 0 && start >= d.tilesFrom {
		page, err := d.fromTiles(ctx, start, int(min(fullTiles, tilesPerPage)))
		if err == nil {
			page.Path, err = d.authenticate(ctx, head, edge, page.Leaves)
		}
		if err == nil || ctx.Err() != nil {
			return page, err
		}
		d.tilesFrom = start + tilePause
	}

	leaves, extras, err := d.client.Entries(ctx, start, min(api.MaxPage, head.Size()-start))
	if err != nil {
		return replay.Page{}, err
	}
	path, err := d.authenticate(ctx, head, edge, leaves)
	extra := func(_ context.Context, i int) ([]byte, error) { return extras[i], nil }
	return replay.Page{Start: start, Leaves: leaves, Extra: extra, Path: path}, err
}

// fromTiles returns the entries from start to the end of n full tiles, unchecked.
func (d *downloader) fromTiles(ctx context.Context, start uint64, n int) (replay.Page, error) {
	tiles := make([][]tile.Entry, n)
	group, groupCtx := errgroup.WithContext(ctx)
	for i := range tiles {
		t := tile.Tile{Level: tile.DataLevel, Index: start/tile.FullWidth + uint64(i), Width: tile.FullWidth}
		group.Go(func() (err error) {
			tiles[i], err = retry(groupCtx, d.client, func() ([]tile.Entry, error) { return d.client.API.DataTile(groupCtx, t) })
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return replay.Page{}, err
	}

	tiles[0] = tiles[0][start%tile.FullWidth:]
	var records []entry.Record
	for _, entries := range tiles {
		for _, e := range entries {
			if err := d.fetchIssuers(ctx, e.Issuers); err != nil {
				return replay.Page{}, err
			}
			records = append(records, entry.Record(e))
		}
	}

	page := d.issuers.Page(start, records)
	fromTile := page.Extra
	page.Extra = func(ctx context.Context, i int) ([]byte, error) {
		if extra, err := fromTile(ctx, i); err == nil {
			return extra, nil
		}
		return d.client.Extra(ctx, start+uint64(i)) // the issuer has left the cache, and is not to be had again
	}
	return page, nil
}

func (d *downloader) fetchIssuers(ctx context.Context, digests []entry.Digest) error {
	if len(digests) > chain.MaxLength {
		return fmt.Errorf("a tile has a chain of %d issuers", len(digests))
	}
	for _, digest := range digests {
		if _, err := d.issuers.Get(ctx, digest); err != nil {
			return err
		}
	}
	return nil
}

// authenticate checks that leaves are those that follow edge under head, and returns the audit path
// of the last. It asks the log for that path unless the leaves reach the head. It adds the leaves
// to edge only if they pass.
func (d *downloader) authenticate(ctx context.Context, head *proof.Head, edge *replay.Edge, leaves [][]byte) (proof.Inclusion, error) {
	extended := *edge
	extended.Append(leaves...)
	last := extended.Size() - 1

	path := api.FormatHashes(extended.Path())
	if extended.Size() < head.Size() {
		fetched, err := d.client.Leaves(ctx, head, last)
		if err != nil {
			return nil, err
		}
		path = fetched[0].Path
	}

	signed, verified, err := signedEdge(head, last, leaves[len(leaves)-1], path)
	if err != nil || signed.Root() != extended.Root() {
		return nil, errNotSigned(extended.Size())
	}
	*edge = extended
	return verified, nil
}
