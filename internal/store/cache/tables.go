package cache

import (
	"encoding/binary"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"
)

// NumberKey returns the key of a number in a table. Such keys sort as the numbers do.
func NumberKey(table byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 24), table), number)
}

// Pages is a table of a search tree's pages. It implements searchtree.Pages.
type Pages struct {
	db    *DB
	table byte
}

// Pages returns the table with that name.
func (db *DB) Pages(table byte) Pages { return Pages{db: db, table: table} }

// ReadPage returns a page, or nil.
func (p Pages) ReadPage(number uint64) []byte {
	page, _ := p.db.Get(NumberKey(p.table, number))
	return page
}

// WritePage stores a page.
func (p Pages) WritePage(number uint64, b []byte) { p.db.Set(NumberKey(p.table, number), b) }

// Hashes is a table of a chronological tree's hashes, at the positions that package tlog gives them.
type Hashes struct {
	db    *DB
	table byte
}

// hashesInRow is how many hashes share a key, since it is keys that a write pays for.
const hashesInRow = 32

// Hashes returns the table with that name.
func (db *DB) Hashes(table byte) Hashes { return Hashes{db: db, table: table} }

func (h Hashes) row(position int64) (key, value []byte) {
	key = NumberKey(h.table, uint64(position/hashesInRow))
	value, _ = h.db.Get(key)
	return key, value
}

// ReadHashes implements tlog.HashReader. To ask for one that was never stored counts as damage.
func (h Hashes) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(positions))
	var row []byte
	for i, position := range positions {
		if i == 0 || position/hashesInRow != positions[i-1]/hashesInRow {
			_, row = h.row(position)
		}
		offset := int(position%hashesInRow) * tlog.HashSize
		if offset+tlog.HashSize > len(row) {
			h.db.Fail(fmt.Errorf("hash %d of the chronological tree is missing", position))
			return nil, h.db.Err()
		}
		hashes[i] = tlog.Hash(row[offset:])
	}
	return hashes, nil
}

// Put stores hashes from a position on, which is no later than just after the last one stored.
func (h Hashes) Put(position int64, hashes []tlog.Hash) {
	for len(hashes) > 0 {
		key, old := h.row(position)
		kept := int(position%hashesInRow) * tlog.HashSize
		if kept > len(old) {
			h.db.Fail(fmt.Errorf("hash %d of the chronological tree is missing", position-1))
			return
		}

		row := append(make([]byte, 0, hashesInRow*tlog.HashSize), old[:kept]...)
		for len(hashes) > 0 && len(row) < cap(row) {
			row = append(row, hashes[0][:]...)
			hashes = hashes[1:]
			position++
		}
		h.db.Set(key, row)
	}
}
