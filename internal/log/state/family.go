package state

import (
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/store/cache"
)

// familyBook keeps the tables of families up to date. Only the writer uses it.
type familyBook struct {
	db      *cache.DB
	numbers map[FamilyKey]uint64 // of the families met since the last checkpoint
}

func newFamilyBook(db *cache.DB) *familyBook {
	return &familyBook{db: db, numbers: make(map[FamilyKey]uint64)}
}

func (b *familyBook) number(key FamilyKey) (uint64, bool) {
	if number, known := b.numbers[key]; known {
		return number, true
	}
	encoded, _ := b.db.Get(digestKey(tableFamilies, key))
	if len(encoded) != 8 {
		return 0, false
	}
	b.numbers[key] = binary.BigEndian.Uint64(encoded)
	return b.numbers[key], true
}

// enrol returns the number of a new certificate's family, which it founds if it is the first.
func (b *familyBook) enrol(key FamilyKey, slot uint64) uint64 {
	if number, known := b.number(key); known {
		return number
	}
	b.db.Set(digestKey(tableFamilies, key), binary.BigEndian.AppendUint64(nil, slot))
	return slot
}

// join lists a certificate that has become current.
func (b *familyBook) join(row certRow, c *Cert) {
	b.db.Set(pairKey(tableMembers, row.family, row.slot()), slices.Concat(c.ID[:], c.serial[:]))
	f := Family{Key: c.Family, Sample: row.family}
	if encoded, live := b.db.Get(cache.NumberKey(tableLive, row.family)); live {
		f = decodeFamily(b.db, row.family, encoded)
	}
	f.Current++
	b.put(f)
}

// leave takes a certificate that has ended off its family's list.
func (b *familyBook) leave(row certRow) {
	b.db.Delete(pairKey(tableMembers, row.family, row.slot()))
	encoded, _ := b.db.Get(cache.NumberKey(tableLive, row.family))
	f := decodeFamily(b.db, row.family, encoded)
	f.Current--
	b.put(f)
}

func (b *familyBook) put(f Family) {
	key := cache.NumberKey(tableLive, f.Sample)
	if f.Current <= 0 {
		b.db.Delete(key)
		return
	}
	b.db.Set(key, append(binary.BigEndian.AppendUint64(nil, uint64(f.Current)), f.Key[:]...))
}

func decodeFamily(db *cache.DB, number uint64, in cryptobyte.String) Family {
	f := Family{Sample: number}
	var current uint64
	if !in.ReadUint64(&current) || !in.CopyBytes(f.Key[:]) {
		db.Fail(fmt.Errorf("the family of entry %d is missing", number))
	}
	f.Current = int(current)
	return f
}
