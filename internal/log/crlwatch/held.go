package crlwatch

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// A held is the latest list of one series from one place. Places are kept apart because shards
// that do not declare their scope differ in nothing else.
type held struct {
	list   crl.Verified
	signer *x509.Certificate
	series string
	url    string // empty if the list was pushed

	departed []departure // ordered by serial
	records  []string    // the stored records that this one stands for; guarded by Watcher.storing

	sweeping sync.Mutex
	swept    atomic.Bool
}

// A departure is a serial number that an earlier list of the series had. The list is not kept, so
// its certificate can be refused, but not recorded as revoked.
type departure struct {
	serial crl.SerialKey
	day    uint32 // since 1970, of the last list that had it
}

func newHeld(list crl.Verified, signer *x509.Certificate, url string) *held {
	return &held{list: list, signer: signer, series: list.Series(), url: url}
}

func (h *held) key() string { return string(h.signer.RawSubjectPublicKeyInfo) }

func (h *held) serials() int { return len(h.list.Revoked()) + len(h.departed) }

func (h *held) hasDeparted(serial crl.SerialKey) bool {
	_, found := slices.BinarySearchFunc(h.departed, departure{serial: serial}, bySerial)
	return found
}

func bySerial(a, b departure) int { return bytes.Compare(a.serial[:], b.serial[:]) }

// without returns the keys of a that b lacks. Both are in order.
func without(a, b []crl.SerialKey) (rest []crl.SerialKey) {
	for _, key := range a {
		for len(b) > 0 && bytes.Compare(b[0][:], key[:]) < 0 {
			b = b[1:]
		}
		if len(b) == 0 || b[0] != key {
			rest = append(rest, key)
		}
	}
	return rest
}

// merge returns what old and next know together, whichever has the later list. Of the departed
// it keeps the latest, up to limit.
func merge(old, next *held, limit int) *held {
	if old == nil {
		return next
	}
	if next.list.OlderThan(old.list.List) {
		old, next = next, old
	}
	m := newHeld(next.list, next.signer, next.url)
	if old.signer.NotAfter.After(m.signer.NotAfter) {
		m.signer = old.signer
	}
	m.records = slices.Concat(old.records, next.records)

	left, day := without(old.list.Revoked(), next.list.Revoked()), uint32(max(0, old.list.ThisUpdate.Unix()/(24*60*60)))
	all := slices.Concat(old.departed, next.departed)
	for _, serial := range left[:min(len(left), limit)] {
		all = append(all, departure{serial, day})
	}
	latestFirst := func(a, b departure) int { return cmp.Compare(b.day, a.day) }
	slices.SortFunc(all, func(a, b departure) int { return cmp.Or(bySerial(a, b), latestFirst(a, b)) })
	all = slices.CompactFunc(all, func(a, b departure) bool { return a.serial == b.serial })
	all = slices.DeleteFunc(all, func(d departure) bool { return m.list.Revokes(d.serial) })
	if len(all) > limit {
		slices.SortStableFunc(all, latestFirst)
		all = all[:limit]
		slices.SortFunc(all, bySerial)
	}
	m.departed = slices.Clone(all)
	return m
}

// signedBy returns the lists that were signed with issuer's key.
func (w *Watcher) signedBy(issuer *x509.Certificate) []*held {
	w.mu.RLock()
	defer w.mu.RUnlock()
	return w.held[string(issuer.RawSubjectPublicKeyInfo)]
}

func (w *Watcher) all() (all []*held) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	for _, lists := range w.held {
		all = append(all, lists...)
	}
	return all
}

// parsed returns the list with the given hash, if it is in memory.
func (w *Watcher) parsed(digest entry.Digest) *crl.List {
	for _, h := range w.all() {
		if h.list.Hash == digest {
			return h.list.List
		}
	}
	return nil
}

// rival returns the list whose place h would take, or nil.
func (w *Watcher) rival(h *held) *held {
	for _, other := range w.signedBy(h.signer) {
		if other.series == h.series && other.url == h.url {
			return other
		}
	}
	return nil
}

// replace puts next in the place of old. Either may be nil.
func (w *Watcher) replace(old, next *held) {
	w.mu.Lock()
	defer w.mu.Unlock()
	key := cmp.Or(old, next).key()
	lists := slices.DeleteFunc(slices.Clone(w.held[key]), func(h *held) bool { return h == old })
	if next != nil {
		lists = append(lists, next)
	}
	if w.held[key] = lists; len(lists) == 0 {
		delete(w.held, key)
	}
}

// checkRoom refuses to hold next in the place of old if that would pass a limit.
func (w *Watcher) checkRoom(old, next *held) error {
	count := func(lists []*held) (n, serials int) {
		n, serials = 1, next.serials()
		for _, h := range lists {
			if h != old {
				n, serials = n+1, serials+h.serials()
			}
		}
		return n, serials
	}
	const format = "the log has revoked the certificates that this CRL lists, but cannot keep it: it holds at most %d lists and %d serial numbers %s"
	if n, serials := count(w.signedBy(next.signer)); n > w.limits.listsPerIssuer || serials > w.limits.serialsPerIssuer {
		return refusal.Errorf(refusal.TooLarge, format, w.limits.listsPerIssuer, w.limits.serialsPerIssuer, "of one issuer")
	}
	if n, serials := count(w.all()); n > w.limits.lists || serials > w.limits.serials {
		return refusal.Errorf(refusal.TooLarge, format, w.limits.lists, w.limits.serials, "in all")
	}
	return nil
}

// checkOrder refuses a replayed list. A fetched one is compared with the last from its URL, and a
// pushed one with all of its series.
func (w *Watcher) checkOrder(next *held) error {
	for _, h := range w.signedBy(next.signer) {
		if h.series == next.series && (next.url == "" || next.url == h.url) && next.list.OlderThan(h.list.List) {
			return refusal.Errorf(refusal.BadCRL, "the CRL (%s) is older than one that the log has (%s)", edition(next.list.List), edition(h.list.List))
		}
	}
	return nil
}

func edition(l *crl.List) string {
	dated := "dated " + l.ThisUpdate.Format(time.RFC3339)
	if l.Number == nil {
		return dated
	}
	return "number " + l.Number.String() + ", " + dated
}
