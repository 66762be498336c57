package ctlog

import (
	"crypto/sha256"
	"time"

	"golang.org/x/mod/sumdb/tlog"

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
	key        entry.Digest // of the SubjectPublicKeyInfo
	serial     SerialKey
	name       searchtree.KeyRef // under its first name
	latest     int32             // its last entry
	family     int32
	sameKey    int32 // the slot before with this key
	sameFamily int32 // the slot before in this family
	status     proof.Status
}

// An entryInfo is what the log remembers of one entry.
type entryInfo struct {
	time     int64 // Unix milliseconds
	slot     int32
	previous int32 // the entry before for the same certificate
	event    entry.Event
}

// state is everything under one head.
type state struct {
	head   *proof.SignedHead // nil before the first
	search searchtree.View
	set    *accumulator.Set
	hashes slab.Slab[tlog.Hash]

	entries     slab.Slab[entryInfo]
	byLeafHash  *slab.Index
	revocations slab.Slab[int32] // entries with an authority

	rows        slab.Slab[row]
	byID, byKey *slab.Index
	blocked     map[entry.Digest]bool
	counts      [proof.Expired + 1]int

	families []family
	byFamily map[FamilyKey]int32
}

func (s *state) init(set *accumulator.Set) {
	s.set = set
	s.blocked = make(map[entry.Digest]bool)
	s.byFamily = make(map[FamilyKey]int32)
	s.byID = slab.NewIndex(func(slot int) *[32]byte { return (*[32]byte)(&s.rows.At(slot).id) })
	s.byKey = slab.NewIndex(func(slot int) *[32]byte { return &s.rows.At(slot).key })
	s.byLeafHash = slab.NewIndex(func(index int) *[32]byte { return (*[32]byte)(s.leafHash(uint64(index))) })
}

func (s *state) size() uint64 { return uint64(s.entries.Len()) }

func (s *state) leafHash(index uint64) *tlog.Hash {
	return s.hashes.At(int(tlog.StoredHashIndex(0, int64(index))))
}

// ReadHashes implements tlog.HashReader.
func (s *state) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	return readHashes(&s.hashes, nil, positions), nil
}

func readHashes(published *slab.Slab[tlog.Hash], staged []tlog.Hash, positions []int64) []tlog.Hash {
	hashes := make([]tlog.Hash, len(positions))
	for i, p := range positions {
		if int(p) < published.Len() {
			hashes[i] = *published.At(int(p))
		} else {
			hashes[i] = staged[int(p)-published.Len()]
		}
	}
	return hashes
}

func chronRoot(size uint64, r tlog.HashReader) (entry.Digest, error) {
	if size == 0 {
		return sha256.Sum256(nil), nil
	}
	return tlog.TreeHash(int64(size), r)
}

// A change is one entry's effect on the tables, held back until the entry is durable.
type change struct {
	*subject
	time   time.Time
	event  entry.Event
	status proof.Status
	slot   int
	name   searchtree.KeyRef
}

// apply adds one entry to the tables. Its hashes are already there.
func (s *state) apply(c *change) {
	index := s.entries.Len()
	if c.slot == s.rows.Len() {
		s.addRow(c)
	}
	r := s.rows.At(c.slot)
	s.entries.Append(entryInfo{time: c.time.UnixMilli(), slot: int32(c.slot), previous: r.latest, event: c.event})
	s.byLeafHash.Put(index)

	s.count(r, -1)
	r.latest, r.status = int32(index), c.status
	s.count(r, +1)
	if c.event.HasAuthority() {
		s.revocations.Append(int32(index))
	}
	if c.event == entry.KeyBlocked {
		s.blocked[r.key] = true
	}
}

func (s *state) addRow(c *change) {
	f, ok := s.byFamily[c.family]
	if !ok {
		f = int32(len(s.families))
		s.byFamily[c.family] = f
		s.families = append(s.families, family{key: c.family, sample: s.size(), last: none})
	}
	sameKey, _ := s.byKey.Get(c.key) // none if there is none
	s.rows.Append(row{
		id: c.id, key: c.key, serial: c.serial, name: c.name, latest: none,
		family: f, sameKey: int32(sameKey), sameFamily: s.families[f].last,
	})
	s.families[f].last = int32(c.slot)
	s.byID.Put(c.slot)
	s.byKey.Put(c.slot)
}

func (s *state) count(r *row, delta int) {
	if r.status != proof.Unknown {
		s.counts[r.status] += delta
	}
	if r.status == proof.Current {
		s.families[r.family].current += delta
	}
}

// history returns the entries of the certificate in slot, latest first.
func (s *state) history(slot int) (indexes []uint64) {
	for i := s.rows.At(slot).latest; i != none; i = s.entries.At(int(i)).previous {
		indexes = append(indexes, uint64(i))
	}
	return indexes
}
