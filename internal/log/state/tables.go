package state

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sort"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// totals are the counts over all entries. The fields are exported for encoding/binary.
type totals struct {
	Entries     uint64
	Revocations uint64 // entries that have an authority
	BlockedKeys uint64
	ByStatus    [proof.Expired + 1]int64
}

// tables is the View of a Disk.
type tables struct {
	cache.Hashes

	db     *cache.DB
	head   *proof.SignedHead
	search searchtree.View
	set    *accumulator.Set
	totals totals

	// pages returns the failure of any read of the search tree. Unlike search, it never changes. It
	// must be bound to the Tree, since a copy of its View would keep old pages in memory.
	pages func() error

	unknown unknownIDs
}

func (t *tables) Head() *proof.SignedHead       { return t.head }
func (t *tables) Accumulator() *accumulator.Set { return t.set }
func (t *tables) Size() uint64                  { return t.totals.Entries }
func (t *tables) Count(status proof.Status) int { return int(t.totals.ByStatus[status]) }

func (t *tables) Search(r searchtree.Range, limit int) proof.Listing { return t.search.List(r, limit) }

// err returns the failure of any read so far.
func (t *tables) err() error {
	if err := cmp.Or(t.db.Err(), t.pages()); err != nil {
		return fmt.Errorf("%w: %w", ErrRebuilding, err)
	}
	return nil
}

func (t *tables) leafHash(index uint64) tlog.Hash {
	hashes, err := t.ReadHashes([]int64{tlog.StoredHashIndex(0, int64(index))})
	if err != nil {
		return tlog.Hash{}
	}
	return hashes[0]
}

func (t *tables) RootAt(size uint64) ([32]byte, error) {
	if size == t.head.Size {
		return t.head.ChronRoot, nil
	}
	root, err := chronRoot(size, t)
	if err != nil || size == 0 {
		return root, err
	}

	path, err := tlog.ProveTree(int64(t.head.Size), int64(size), t)
	if err != nil {
		return root, err
	}
	if tlog.CheckTree(path, int64(t.head.Size), t.head.ChronRoot, int64(size), root) != nil {
		t.db.Fail(fmt.Errorf("the chronological tree at size %d does not lead to the head", size))
	}
	return root, t.err()
}

func (t *tables) FindLeaf(hash tlog.Hash) (uint64, bool) {
	for key := range t.db.ScanPrefix(leafPrefix(hash)) {
		if index := lastNumber(key); t.leafHash(index) == hash {
			return index, true
		}
	}
	return 0, false
}

func (t *tables) entry(index uint64) entryRow {
	encoded, _ := t.db.Get(cache.NumberKey(tableEntries, index))
	row, ok := decodeEntryRow(encoded)
	if !ok {
		t.db.Fail(fmt.Errorf("entry %d is missing", index))
	}
	return row
}

func (t *tables) EntryTime(index uint64) time.Time {
	return time.UnixMilli(int64(t.entry(index).time)).UTC()
}

func (t *tables) SizeAt(at time.Time) uint64 {
	return uint64(sort.Search(int(t.Size()), func(i int) bool { return int64(t.entry(uint64(i)).time) > at.UnixMilli() }))
}

func (t *tables) Revocations(start uint64) (iter.Seq[Revocation], int) {
	rows := func(yield func(Revocation, uint64) bool) {
		for key, value := range t.db.Scan(cache.NumberKey(tableRevocations, start), cache.NumberKey(tableRevocations, t.Size())) {
			r, before, ok := decodeRevocation(key, value)
			if !ok {
				t.db.Fail(fmt.Errorf("the revocation in entry %d is malformed", r.Index))
			}
			if !ok || !yield(r, before) {
				return
			}
		}
	}

	for _, before := range rows {
		entries := func(yield func(Revocation) bool) { rows(func(r Revocation, _ uint64) bool { return yield(r) }) }
		return entries, int(t.totals.Revocations - before)
	}
	return slices.Values([]Revocation{}), 0
}

func (t *tables) CheckRevocation(r Revocation, key entry.Digest) {
	rowKey := cache.NumberKey(tableRevocations, r.Index)
	encoded, _ := t.db.Get(rowKey)
	listed, _, ok := decodeRevocation(rowKey, encoded)
	if !ok || listed != r || !t.cert(r.ID).hasEnded() || r.Event == entry.KeyBlocked && !t.IsBlocked(key) {
		t.db.Fail(fmt.Errorf("the indexes lack the revocation in entry %d", r.Index))
	}
}

func (t *tables) cert(id proof.CertID) certRow {
	if t.unknown.has(id) {
		return certRow{}
	}
	encoded, found := t.db.Probe(digestKey(tableCerts, id))
	if !found {
		t.unknown.add(id)
		return certRow{}
	}

	row, ok := decodeCertRow(encoded)
	if !ok {
		t.db.Fail(fmt.Errorf("the row of certificate %v is malformed", id))
		return certRow{}
	}
	// A revocation would be skipped on the word of such a row, and the next rebuild would undo it.
	if row.hasEnded() && t.set.Has(int(row.slot()), accumulator.ElementOf(id)) {
		t.db.Fail(fmt.Errorf("certificate %v is %v in the index, but is in the accumulator", id, row.status))
		return certRow{}
	}
	return row
}

func (t *tables) Find(id proof.CertID) (proof.Status, int) {
	row := t.cert(id)
	if row.status == proof.Unknown {
		return proof.Unknown, -1
	}
	return row.status, int(row.slot())
}

func (t *tables) History(id proof.CertID) []uint64 { return t.cert(id).history }

func (t *tables) Presence(id proof.CertID) (status proof.Status, slot int, path proof.Presence) {
	row := t.cert(id)
	if row.status == proof.Unknown {
		return proof.Unknown, -1, nil
	}
	path, _ = t.search.Path(slices.Concat(row.prefix, id[:]))
	return row.status, int(row.slot()), path
}

func (t *tables) IsBlocked(key entry.Digest) bool {
	if t.totals.BlockedKeys == 0 {
		return false
	}
	_, blocked := t.db.Get(digestKey(tableBlocked, key))
	return blocked
}

func (t *tables) WithKey(key entry.Digest, end uint64) iter.Seq2[Logged, error] {
	return func(yield func(Logged, error) bool) {
		if end == 0 {
			return
		}
		newest := binary.BigEndian.AppendUint64(digestKey(tableByKey, key), ^(end - 1))
		for found := range t.db.Scan(newest, cache.PrefixEnd(digestKey(tableByKey, key))) {
			slot := ^lastNumber(found)
			id := t.entry(slot).id
			status, own := t.Find(id)
			if status == proof.Unknown || own != int(slot) {
				yield(Logged{}, errors.New("the index of certificates by key is damaged"))
				return
			}
			if !yield(Logged{ID: id, Status: status, Slot: slot}, nil) {
				return
			}
		}
	}
}

func (t *tables) Families() (families []Family) {
	for key, value := range t.db.ScanPrefix([]byte{tableLive}) {
		families = append(families, decodeFamily(t.db, lastNumber(key), value))
	}
	return families
}
