package state

import (
	"errors"
	"iter"
	"slices"
	"sort"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/slab"
	"github.com/ctstaple/ctstaple/proof"
)

// none ends the linked lists below. Positions are 32 bits wide to save memory.
const none = -1

// A row is what the log remembers of one certificate ID. Its position is its slot.
type row struct {
	id         proof.CertID
	key        entry.Digest
	serial     crl.SerialKey
	name       string // under its first name
	latest     int32  // its last entry
	family     int32
	sameKey    int32 // the slot before with this key
	sameFamily int32 // the slot before in this family
	status     proof.Status
}

// An entryRow is what the log remembers of one entry.
type entryRow struct {
	time     int64 // Unix milliseconds
	slot     int32
	previous int32 // the entry before for the same certificate
	event    entry.Event

	fingerprint shortFingerprint
}

type familyRow struct {
	Family
	last int32 // the slot of its newest certificate
}

// tables is the View of a Memory.
type tables struct {
	head   *proof.SignedHead
	search searchtree.View
	set    *accumulator.Set
	hashes slab.Slab[tlog.Hash]

	entries     slab.Slab[entryRow]
	byLeafHash  *slab.Index
	revocations slab.Slab[int32] // the entries that have an authority

	rows        slab.Slab[row]
	byID, byKey *slab.Index
	blocked     map[entry.Digest]bool
	counts      [proof.Expired + 1]int

	families []familyRow
	byFamily map[FamilyKey]int32
}

func newTables(set *accumulator.Set) *tables {
	t := &tables{set: set, blocked: make(map[entry.Digest]bool), byFamily: make(map[FamilyKey]int32)}
	t.byID = slab.NewIndex(func(slot int) *[32]byte { return (*[32]byte)(&t.rows.At(slot).id) })
	t.byKey = slab.NewIndex(func(slot int) *[32]byte { return &t.rows.At(slot).key })
	t.byLeafHash = slab.NewIndex(func(index int) *[32]byte { return (*[32]byte)(t.leafHash(uint64(index))) })
	return t
}

func (t *tables) Head() *proof.SignedHead         { return t.head }
func (t *tables) Accumulator() *accumulator.Set   { return t.set }
func (t *tables) Size() uint64                    { return uint64(t.entries.Len()) }
func (t *tables) LeafHash(index uint64) tlog.Hash { return *t.leafHash(index) }
func (t *tables) IsBlocked(key entry.Digest) bool { return t.blocked[key] }
func (t *tables) Count(status proof.Status) int   { return t.counts[status] }

func (t *tables) Search(r searchtree.Range, limit int) proof.Listing { return t.search.List(r, limit) }

func (t *tables) leafHash(index uint64) *tlog.Hash {
	return t.hashes.At(int(tlog.StoredHashIndex(0, int64(index))))
}

func (t *tables) chronTree() chronTree { return chronTree{published: &t.hashes, size: t.Size()} }

func (t *tables) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	tree := t.chronTree()
	return tree.ReadHashes(positions)
}

func (t *tables) FindLeaf(hash tlog.Hash) (uint64, bool) {
	index, found := t.byLeafHash.Get(hash)
	return uint64(index), found
}

func (t *tables) SizeAt(at time.Time) uint64 {
	return uint64(sort.Search(t.entries.Len(), func(i int) bool { return t.entries.At(i).time > at.UnixMilli() }))
}

func (t *tables) EntryTime(index uint64) time.Time {
	return time.UnixMilli(t.entries.At(int(index)).time).UTC()
}

func (t *tables) Revocations(start uint64) (iter.Seq[Revocation], int) {
	first := sort.Search(t.revocations.Len(), func(i int) bool { return uint64(*t.revocations.At(i)) >= start })
	entries := func(yield func(Revocation) bool) {
		for i := first; i < t.revocations.Len(); i++ {
			index := *t.revocations.At(i)
			e := t.entries.At(int(index))
			if !yield(Revocation{Index: uint64(index), Event: e.event, ID: t.rows.At(int(e.slot)).id}) {
				return
			}
		}
	}
	return entries, t.revocations.Len() - first
}

func (t *tables) Find(id proof.CertID) (proof.Status, int) {
	slot, found := t.byID.Get(id)
	if !found {
		return proof.Unknown, none
	}
	return t.rows.At(slot).status, slot
}

func (t *tables) History(id proof.CertID) (indexes []uint64) {
	slot, found := t.byID.Get(id)
	if !found {
		return nil
	}
	for i := t.rows.At(slot).latest; i != none; i = t.entries.At(int(i)).previous {
		indexes = append(indexes, uint64(i))
	}
	slices.Reverse(indexes)
	return indexes
}

func (t *tables) Presence(id proof.CertID) proof.Presence {
	slot, found := t.byID.Get(id)
	if !found {
		return nil
	}
	path, found := t.search.Path([]byte(t.rows.At(slot).name))
	if !found {
		return nil
	}
	return path
}

func (t *tables) WithKey(key entry.Digest) iter.Seq2[proof.CertID, error] {
	return func(yield func(proof.CertID, error) bool) {
		slot, _ := t.byKey.Get(key) // none if there is none
		for slot != none {
			r := t.rows.At(slot)
			if r.key != key {
				yield(proof.CertID{}, errors.New("the index of certificates by key is damaged"))
				return
			}
			if !yield(r.id, nil) {
				return
			}
			slot = int(r.sameKey)
		}
	}
}

func (t *tables) Families() (families []Family) {
	for _, f := range t.families {
		if f.Current > 0 {
			families = append(families, f.Family)
		}
	}
	return families
}

func (t *tables) HasFamily(key FamilyKey) bool { return t.lastOfFamily(key) != none }

func (t *tables) lastOfFamily(key FamilyKey) int32 {
	f, found := t.byFamily[key]
	if !found {
		return none
	}
	return t.families[f].last
}

// add puts one entry in the tables. Its hashes are already there.
func (t *tables) add(c *change) {
	index := t.entries.Len()
	if c.slot == t.rows.Len() {
		t.addRow(c)
	}
	r := t.rows.At(c.slot)
	t.entries.Append(entryRow{time: c.time.UnixMilli(), slot: int32(c.slot), previous: r.latest, event: c.event, fingerprint: c.fingerprint})
	t.byLeafHash.Put(index)

	t.count(r, -1)
	r.latest = int32(index)
	r.status = c.status
	t.count(r, +1)

	if c.event.HasAuthority() {
		t.revocations.Append(int32(index))
	}
	if c.event == entry.KeyBlocked {
		t.blocked[r.key] = true
	}
}

func (t *tables) addRow(c *change) {
	f, known := t.byFamily[c.Family]
	if !known {
		f = int32(len(t.families))
		t.byFamily[c.Family] = f
		t.families = append(t.families, familyRow{Family: Family{Key: c.Family, Sample: t.Size()}, last: none})
	}
	sameKey, _ := t.byKey.Get(c.Key) // none if there is none
	t.rows.Append(row{
		id: c.ID, key: c.Key, serial: c.serial, name: c.name, latest: none,
		family: f, sameKey: int32(sameKey), sameFamily: t.families[f].last,
	})
	t.families[f].last = int32(c.slot)
	t.byID.Put(c.slot)
	t.byKey.Put(c.slot)
}

func (t *tables) count(r *row, delta int) {
	if r.status != proof.Unknown {
		t.counts[r.status] += delta
	}
	if r.status == proof.Current {
		t.families[r.family].Current += delta
	}
}
