package crlwatch

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
)

// A keptList is the latest list of one series from one URL. URLs are kept apart because shards
// that do not declare their scope differ in nothing else.
type keptList struct {
	crl.Verified
	series string
	url    string // empty if the list was pushed; see also namedPrefix

	delisted []delistedSerial // ordered by serial
	records  []string         // keys of the stored records that it stands for; guarded by archive.mu

	// displaced is the list that this one outranks, for a minute, if that named other certificates.
	// A submission that was under way as it came still needs it as an authority.
	displaced   atomic.Pointer[keptList]
	displacedAt time.Time

	sweeping sync.Mutex    // makes a second sweep for this list wait for the first, and not repeat it
	sweptAt  atomic.Uint64 // the epoch of reach in which the last whole sweep began; zero if none

	namesOtherKeys atomic.Bool // at the last whole sweep it named a current certificate as a namesake's list
}

// A delistedSerial is one that an earlier list of the series had. That list is gone, so the
// certificate can be refused, but there is no authority to record it as revoked.
type delistedSerial struct {
	serial crl.SerialKey
	day    uint32 // since 1970, of the last list that had it
}

func newKeptList(list crl.Verified, url string) *keptList {
	return &keptList{Verified: list, series: list.Series(), url: url}
}

// isPushedOrNamed reports whether k came by another way than a certificate's pointer to it.
func (k *keptList) isPushedOrNamed() bool { return k.url == "" || isNamed(k.url) }

func (k *keptList) serials() int { return len(k.Revoked()) + len(k.delisted) }

func (k *keptList) onceListed(serial crl.SerialKey) bool {
	_, found := slices.BinarySearchFunc(k.delisted, delistedSerial{serial: serial}, bySerial)
	return found
}

func compareSerials(a, b crl.SerialKey) int { return bytes.Compare(a[:], b[:]) }
func bySerial(a, b delistedSerial) int      { return compareSerials(a.serial, b.serial) }
func latestFirst(a, b delistedSerial) int   { return cmp.Compare(b.day, a.day) }

// without returns the keys of a that b lacks. Both are in order.
func without(a, b []crl.SerialKey) (rest []crl.SerialKey) {
	for _, key := range a {
		for len(b) > 0 && compareSerials(b[0], key) < 0 {
			b = b[1:]
		}
		if len(b) == 0 || b[0] != key {
			rest = append(rest, key)
		}
	}
	return rest
}

// merge returns what old and next know together, under whichever list is the later. Of the
// delisted serial numbers it keeps the latest, up to limit.
func merge(old, next *keptList, limit int) *keptList {
	if old == nil {
		return next
	}
	if next.Edition().Compare(old.Edition()) < 0 {
		old, next = next, old
	}
	merged := newKeptList(next.Verified, next.url)
	if old.Signer.NotAfter.After(merged.Signer.NotAfter) {
		merged.Signer = old.Signer
	}
	merged.records = slices.Concat(old.records, next.records)

	all := slices.Concat(old.delisted, next.delisted)
	dropped := without(old.Revoked(), next.Revoked())
	if len(dropped) > 0 {
		merged.displaced.Store(newKeptList(old.Verified, old.url))
		merged.displacedAt = time.Now()
	}
	day := uint32(max(0, old.ThisUpdate.Unix()/(24*60*60)))
	for _, serial := range dropped[:min(len(dropped), limit)] {
		all = append(all, delistedSerial{serial: serial, day: day})
	}

	slices.SortFunc(all, func(a, b delistedSerial) int { return cmp.Or(bySerial(a, b), latestFirst(a, b)) })
	all = slices.CompactFunc(all, func(a, b delistedSerial) bool { return a.serial == b.serial })
	all = slices.DeleteFunc(all, func(d delistedSerial) bool { return merged.Revokes(d.serial) })
	if len(all) > limit {
		slices.SortStableFunc(all, latestFirst)
		all = all[:limit]
		slices.SortFunc(all, bySerial)
	}
	merged.delisted = slices.Clone(all)
	return merged
}
