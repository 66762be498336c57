// Package tile is the chronological tree cut into files that never change, so that any HTTP cache
// can serve them. The format is that of c2sp.org/static-ct-api.
//
// A data tile holds up to 256 entries in a row. A hash tile of level 0 holds their leaf hashes, and
// each hash at a higher level is the root of one full tile of the level below. A tile with fewer
// than 256 is partial. Its width is part of its path, so a partial tile never changes either.
//
// Nothing here is signed. A reader trusts a tile once it has hashed it up to a signed head.
package tile

import (
	"errors"
	"strings"

	"golang.org/x/mod/sumdb/tlog"
)

const (
	// FullWidth is the number of entries or hashes in a tile that is not partial.
	FullWidth = 1 << height

	// DataLevel is the level of the tiles that hold entries.
	DataLevel = -1

	height     = 8
	maxLevel   = 5
	maxEntries = 1 << 40 // what a leaf's index can count

	// Package tlog writes the height into a path. Static CT leaves it out.
	pathPrefix = "/tile/"
	tlogPrefix = "tile/8/"
)

// A Tile names one tile.
type Tile struct {
	Level int    // DataLevel, or 0 to 5 for hashes
	Index uint64 // among the tiles of its level
	Width int    // 1 to FullWidth
}

// DataAt returns the data tile that holds an entry, as wide as it is in a tree of the given size.
// The entry must be in that tree.
func DataAt(entry, size uint64) Tile {
	index := entry / FullWidth
	return Tile{Level: DataLevel, Index: index, Width: int(min(FullWidth, size-index*FullWidth))}
}

// Start returns the index of the first entry that t covers.
func (t Tile) Start() uint64 { return (t.Index * FullWidth) << t.shift() }

// End returns the size of the smallest tree that has t.
func (t Tile) End() uint64 { return t.Start() + uint64(t.Width)<<t.shift() }

// shift is the base-2 logarithm of the number of entries under each element of t.
func (t Tile) shift() int { return height * max(0, t.Level) }

func (t Tile) tlog() tlog.Tile {
	return tlog.Tile{H: height, L: t.Level, N: int64(t.Index), W: t.Width}
}

// Path returns where t is served below the log's URL, such as "/tile/data/x001/234.p/5".
func (t Tile) Path() string { return pathPrefix + strings.TrimPrefix(t.tlog().Path(), tlogPrefix) }

// ParsePath reads what Path wrote. It refuses any other spelling, and a tile that no log can have.
func ParsePath(path string) (Tile, error) {
	rest, ok := strings.CutPrefix(path, pathPrefix)
	parsed, err := tlog.ParseTilePath(tlogPrefix + rest)
	if !ok || err != nil || parsed.L > maxLevel {
		return Tile{}, errors.New("a tile's path looks like /tile/0/x001/234 or /tile/data/005.p/17, with a level from 0 to 5")
	}

	t := Tile{Level: parsed.L, Index: uint64(parsed.N), Width: parsed.W}
	elements := uint64(maxEntries) >> t.shift()
	if t.Index > elements/FullWidth || t.End() > maxEntries { // the first test keeps End from overflowing
		return Tile{}, errors.New("the tile lies beyond the 2^40 entries that a log can hold")
	}
	return t, nil
}

// ReadHashes returns the contents of a hash tile. The tree must have t.End() entries or more.
func (t Tile) ReadHashes(tree tlog.HashReader) ([]byte, error) {
	return tlog.ReadTileData(t.tlog(), tree)
}
