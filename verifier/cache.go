package verifier

import (
	"bytes"
	"hash/maphash"
	"sync"

	"github.com/ctstaple/ctstaple/x509ext"
)

// What a cache entry takes beside the bytes of its claim, rounded up.
const (
	entryOverhead  = 384
	stapleOverhead = 1024
)

// A cache maps claims to their evidence. A hit needs every byte to be equal; the hash only finds
// the candidate. Evidence says nothing of the time, so a hit cannot outlive the policy.
type cache struct {
	seed  maphash.Seed
	limit int

	mu      sync.RWMutex
	entries map[uint64]*cacheEntry
	size    int
}

type cacheEntry struct {
	leaf, issuerKey, carrier []byte
	staples                  [][]byte // from TLS carriers

	once     sync.Once
	evidence *evidence
	size     int // zero until it is verified; guarded by cache.mu
}

func newCache(limit int) *cache {
	return &cache{seed: maphash.MakeSeed(), limit: limit, entries: map[uint64]*cacheEntry{}}
}

// get returns verify(c). Concurrent calls for one claim share one call of verify.
func (k *cache) get(c claim, verify func(claim) *evidence) *evidence {
	key, staples := k.hash(c)
	if staples == 0 && c.carrier == nil || staples > x509ext.MaxStaples {
		return verify(c) // a cheap refusal
	}
	k.mu.RLock()
	entry := k.entries[key]
	k.mu.RUnlock()
	if entry == nil {
		entry = k.reserve(key, c)
	}
	if !entry.matches(c) {
		return verify(c)
	}
	entry.once.Do(func() {
		entry.evidence = verify(c)
		k.settle(key, entry)
	})
	return entry.evidence
}

func (k *cache) hash(c claim) (key uint64, staples int) {
	mix := func(b []byte) { key = key*0x9e3779b97f4a7c15 + maphash.Bytes(k.seed, b) }
	mix(c.leaf.Raw)
	mix(c.issuer.RawSubjectPublicKeyInfo)
	mix(c.carrier)
	for _, sct := range c.scts {
		if staple, ok := x509ext.FromSCT(sct); ok {
			mix(staple)
			staples++
		}
	}
	return key, staples
}

func (e *cacheEntry) matches(c claim) bool {
	rest := e.staples
	for _, sct := range c.scts {
		if staple, ok := x509ext.FromSCT(sct); ok {
			if len(rest) == 0 || !bytes.Equal(staple, rest[0]) {
				return false
			}
			rest = rest[1:]
		}
	}
	return len(rest) == 0 && bytes.Equal(e.leaf, c.leaf.Raw) &&
		bytes.Equal(e.issuerKey, c.issuer.RawSubjectPublicKeyInfo) && bytes.Equal(e.carrier, c.carrier)
}

// reserve returns the entry under key, which is a new one for c if there was none.
func (k *cache) reserve(key uint64, c claim) *cacheEntry {
	entry := &cacheEntry{leaf: bytes.Clone(c.leaf.Raw), issuerKey: bytes.Clone(c.issuer.RawSubjectPublicKeyInfo), carrier: bytes.Clone(c.carrier)}
	for _, sct := range c.scts {
		if staple, ok := x509ext.FromSCT(sct); ok {
			entry.staples = append(entry.staples, bytes.Clone(staple))
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if first := k.entries[key]; first != nil {
		return first
	}
	k.entries[key] = entry
	return entry
}

// settle keeps a verified entry, at the cost of random others. One that proves nothing is dropped,
// so that garbage cannot push proofs out.
func (k *cache) settle(key uint64, entry *cacheEntry) {
	size := entryOverhead + len(entry.leaf) + len(entry.issuerKey) + len(entry.carrier)
	for _, staple := range entry.staples {
		size += len(staple)
	}
	for i := range entry.evidence.staples {
		size += stapleOverhead + len(entry.evidence.staples[i].encoded)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if !entry.evidence.holds() || size > k.limit {
		delete(k.entries, key)
		return
	}
	for victim, other := range k.entries {
		if k.size+size <= k.limit {
			break
		}
		if other.size > 0 {
			k.size -= other.size
			delete(k.entries, victim)
		}
	}
	entry.size = size
	k.size += size
}
