package api

import (
	"context"
	"encoding/hex"
	"fmt"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
)

// dataTileTimeout allows the longest data tile as much time for each byte as any other answer.
const dataTileTimeout time.Duration = callTimeout * (tile.MaxData/MaxResponse + 1)

// DataTile fetches the entries of a data tile. A log that serves no tiles answers with an [Error]
// of status 404 that has no refusal code.
func (c *Client) DataTile(ctx context.Context, t tile.Tile) ([]tile.Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, dataTileTimeout)
	defer cancel()
	body, err := c.open(ctx, http.MethodGet, t.Path(), nil, "", nil)
	if err != nil {
		return nil, err
	}
	defer body.Close()

	data, err := fileio.ReadAll(body, tile.MaxData)
	if err != nil {
		return nil, fmt.Errorf("reading the answer of %s%s: %w", c.URL, t.Path(), err)
	}
	entries, err := tile.ParseData(data, t.Width)
	if err != nil {
		return nil, fmt.Errorf("the answer of %s%s is not what a log sends: %w", c.URL, t.Path(), err)
	}
	return entries, nil
}

// Issuer fetches a certificate that a data tile names. [tile.Entry.Extra] checks its hash.
func (c *Client) Issuer(ctx context.Context, digest entry.Digest) ([]byte, error) {
	return c.fetch(ctx, http.MethodGet, PathIssuer+hex.EncodeToString(digest[:]), nil, nil)
}
