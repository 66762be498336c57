package state

import (
	"encoding/binary"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// A change is one entry's effect on the tables, which waits until the entry is durable.
type change struct {
	*Cert
	time          time.Time
	event         entry.Event
	before, after proof.Status
	leaf          tlog.Hash
}

// A recorder puts entries in the tables. Only the writer uses it.
type recorder struct {
	tables   *tables
	families *familyBook
	expiries *expiryQueue

	// Since the last checkpoint.
	entries int
	buckets map[int]bool // of the accumulator, that have changed
}

// record adds the next entry, and returns its certificate's row as that leaves it.
func (r *recorder) record(c *change, row certRow) certRow {
	db, totals := r.tables.db, &r.tables.totals
	index := totals.Entries
	isFirst := c.before == proof.Unknown

	e := entryRow{time: uint64(c.time.UnixMilli()), id: c.ID, serial: c.serial, fingerprint: c.fingerprint, isFirst: isFirst}
	db.Set(cache.NumberKey(tableEntries, index), e.encode())
	db.Set(binary.BigEndian.AppendUint64(leafPrefix(c.leaf), index), nil)
	totals.Entries++
	r.entries++

	if isFirst {
		name := c.SearchKeys[0]
		row = certRow{family: r.families.enrol(c.Family, index), prefix: name[:len(name)-len(c.ID)]}
		db.Set(binary.BigEndian.AppendUint64(digestKey(tableByKey, c.Key), ^index), nil)
	} else {
		totals.ByStatus[c.before]--
	}
	row.status = c.after
	row.history = append(slices.Clip(row.history), index)
	db.Set(digestKey(tableCerts, c.ID), row.encode())
	r.tables.unknown.remove(c.ID)
	totals.ByStatus[c.after]++

	r.recordCurrency(c, row)
	if c.event.HasAuthority() {
		db.Set(cache.NumberKey(tableRevocations, index), encodeRevocation(totals.Revocations, c.event, c.ID))
		totals.Revocations++
	}
	if c.event == entry.KeyBlocked {
		db.Set(digestKey(tableBlocked, c.Key), nil)
		totals.BlockedKeys++
	}
	return row
}

// recordCurrency keeps up the tables that have only current certificates.
func (r *recorder) recordCurrency(c *change, row certRow) {
	switch {
	case c.before == c.after:
		return
	case c.after == proof.Current:
		r.families.join(row, c.Cert)
		r.expiries.add(expiryOf(c.Cert, row.slot()))
	case c.before == proof.Current:
		r.families.leave(row)
		r.expiries.remove(expiryOf(c.Cert, row.slot()))
	default:
		return
	}
	r.buckets[accumulator.BucketOf(int(row.slot()))] = true
}
