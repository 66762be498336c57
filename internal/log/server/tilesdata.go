package server

import (
	"bytes"
	"compress/gzip"
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/internal/serving"
)

const (
	maxHeldTile = 2 << 20 // bytes of a data tile that a request keeps in memory
	tileStep    = 32      // entries read from the store at once
	streamStep  = 8       // entries sent at once: about maxHeldTile, if they are the longest
)

// data always states the tile's length. Without one, a cache that speaks HTTP/1.0 to the log would
// take an answer that broke off for the whole, and keep it for good. So a tile that is too long to
// hold is encoded twice: to measure it, and to send it.
func (h tileRoutes) data(w http.ResponseWriter, r *serving.Request) error {
	t, err := parseTile(r, true)
	if err != nil {
		return err
	}
	compress := acceptsGzip(r.Header)

	var body measuredBody
	err = r.Work(func() error {
		encoder := newTileEncoder(h.log, t, &body, compress)
		for !encoder.done() {
			if err := encoder.encode(r.Context(), tileStep); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}

	allowCaching(w)
	w.Header().Set("Vary", "Accept-Encoding")
	if compress {
		w.Header().Set("Content-Encoding", "gzip")
	}
	if body.length <= maxHeldTile {
		serving.Send(w, http.StatusOK, tileType, body.held)
		return nil
	}

	w.Header().Set("Content-Type", tileType)
	w.Header().Set("Content-Length", strconv.Itoa(body.length))
	if err := h.stream(w, r, t, compress); err != nil {
		panic(http.ErrAbortHandler) // it is too late for a refusal
	}
	return nil
}

// stream takes a turn for each step, and holds none while the client reads.
func (h tileRoutes) stream(w http.ResponseWriter, r *serving.Request, t tile.Tile, compress bool) error {
	var step bytes.Buffer
	encoder := newTileEncoder(h.log, t, &step, compress)
	for !encoder.done() {
		if err := r.Work(func() error { return encoder.encode(r.Context(), streamStep) }); err != nil {
			return err
		}
		serving.RenewWriteDeadline(w)
		if _, err := step.WriteTo(w); err != nil {
			return err
		}
	}
	return nil
}

// A measuredBody counts what is written to it, and holds it unless it grows past maxHeldTile.
type measuredBody struct {
	length int
	held   []byte
}

func (b *measuredBody) Write(p []byte) (int, error) {
	b.length += len(p)
	if b.length > maxHeldTile {
		b.held = nil
	} else {
		b.held = append(b.held, p...)
	}
	return len(p), nil
}

// A tileEncoder writes one data tile, a few entries at a time.
type tileEncoder struct {
	log     *ctlog.Log
	tile    tile.Tile
	out     io.Writer
	finish  func() error
	written int // entries
}

func newTileEncoder(log *ctlog.Log, t tile.Tile, out io.Writer, compress bool) *tileEncoder {
	if !compress {
		return &tileEncoder{log: log, tile: t, out: out, finish: func() error { return nil }}
	}
	zipped, _ := gzip.NewWriterLevel(out, gzip.BestSpeed) // fails only for an unknown level
	return &tileEncoder{log: log, tile: t, out: zipped, finish: zipped.Close}
}

func (e *tileEncoder) done() bool { return e.written == e.tile.Width }

// encode adds up to n entries. Each is one write, so that the compressed bytes do not depend on n.
func (e *tileEncoder) encode(ctx context.Context, n int) error {
	entries, err := e.log.TileEntries(ctx, e.tile, e.written, min(n, e.tile.Width-e.written))
	if err != nil {
		return err
	}
	var encoded []byte
	for _, entry := range entries {
		encoded, err = entry.Append(encoded[:0])
		if err != nil {
			return err
		}
		if _, err := e.out.Write(encoded); err != nil {
			return err
		}
	}

	e.written += len(entries)
	if e.done() {
		return e.finish()
	}
	return nil
}

// acceptsGzip reports whether a request names gzip, with a weight above zero (RFC 9110, section 12.5.3).
func acceptsGzip(header http.Header) bool {
	offers := strings.ToLower(strings.Join(header.Values("Accept-Encoding"), ","))
	for offer := range strings.SplitSeq(offers, ",") {
		coding, parameter, weighted := strings.Cut(offer, ";")
		if strings.TrimSpace(coding) != "gzip" {
			continue
		}
		weight, _ := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(parameter), "q="), 64) // 0 if malformed
		return !weighted || weight > 0
	}
	return false
}
