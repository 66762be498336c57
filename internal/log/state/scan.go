package state

import (
	"errors"
	"iter"
	"slices"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// scanStep is how many rows a scan reads under the lock at a time.
const scanStep = 2048

// Members implements State.
func (d *Disk) Members(family FamilyKey) iter.Seq2[Member, error] {
	return func(yield func(Member, error) bool) {
		for next, more := uint64(0), true; more; {
			var members []Member
			err := d.read(func(t *tables) error {
				members, next = t.members(family, next)
				return nil
			})
			if err != nil {
				yield(Member{}, err)
				return
			}

			for _, m := range members {
				if !yield(m, nil) {
					return
				}
			}
			more = len(members) == scanStep
		}
	}
}

// members returns one step of a family's current certificates from a slot on, and the slot after them.
func (t *tables) members(family FamilyKey, from uint64) (members []Member, next uint64) {
	encoded, _ := t.db.Get(digestKey(tableFamilies, family))
	if len(encoded) != 8 {
		return nil, 0
	}
	number := lastNumber(encoded)

	for key, value := range t.db.Scan(pairKey(tableMembers, number, from), cache.NumberKey(tableMembers, number+1)) {
		var m Member
		if len(value) != len(m.ID)+len(m.Serial) {
			t.db.Fail(errors.New("a member of a family is malformed"))
			return nil, 0
		}
		m.ID = proof.CertID(value)
		m.Serial = crl.SerialKey(value[len(m.ID):])
		members = append(members, m)
		next = lastNumber(key) + 1
		if len(members) == scanStep {
			break
		}
	}
	return members, next
}

// WithSerial implements State.
func (d *Disk) WithSerial(serial crl.SerialKey) iter.Seq[proof.CertID] {
	return scan(d, func(_ uint64, e entryRow) (proof.CertID, bool) { return e.id, e.isFirst && e.serial == serial })
}

// MayHaveFingerprint implements State.
func (d *Disk) MayHaveFingerprint(fingerprint entry.Digest) iter.Seq[uint64] {
	short := shorten(fingerprint)
	return scan(d, func(index uint64, e entryRow) (uint64, bool) { return index, e.fingerprint == short })
}

// scan yields what pick takes from the entries, last first, and stops at a failure. Only people
// search in this way, and seldom, so it is not worth the writes of an index.
func scan[Found comparable](d *Disk, pick func(index uint64, e entryRow) (Found, bool)) iter.Seq[Found] {
	return func(yield func(Found) bool) {
		for end := uint64(maxEntries); end > 0; {
			var picked []Found
			err := d.read(func(t *tables) error {
				end = min(end, t.Size())
				start := end - min(end, scanStep)
				for key, value := range t.db.Scan(cache.NumberKey(tableEntries, start), cache.NumberKey(tableEntries, end)) {
					row, _ := decodeEntryRow(value)
					if found, ok := pick(lastNumber(key), row); ok {
						picked = append(picked, found)
					}
				}
				end = start
				return nil
			})
			if err != nil {
				return
			}

			for _, found := range slices.Backward(picked) {
				if !yield(found) {
					return
				}
			}
		}
	}
}
