package verifier

import (
	"bytes"
	"hash/maphash"
	"sync"

	"github.com/ctstaple/ctstaple/x509ext"
)

// The memory that a cache entry takes beside the peer's own bytes, rounded up.
const (
	entryOverhead  = 384
	stapleOverhead = 1024
)

// A cache remembers what each peer's staples proved. A hit needs every byte to be equal; the hash
// only finds the candidate. Freshness is not cached, so a hit cannot prolong a staple's life.
type cache struct {
	seed  maphash.Seed
	limit int

	mu      sync.RWMutex // guards entries, size, and the size of each entry
	entries map[uint64]*cacheEntry
	size    int
}

type cacheEntry struct {
	leaf, issuerKey, carrier []byte
	staples                  [][]byte // from TLS carriers

	once   sync.Once
	proofs *peerProofs
	size   int // zero until it is verified; guarded by cache.mu
}

func newCache(limit int) *cache {
	return &cache{seed: maphash.MakeSeed(), limit: limit, entries: map[uint64]*cacheEntry{}}
}

// get returns verify(p). Concurrent calls for one peer share one call of verify.
func (c *cache) get(p peer, verify func(peer) *peerProofs) *peerProofs {
	key, staples := c.hash(p)
	if staples == 0 && p.carrier == nil || staples > x509ext.MaxStaples {
		return verify(p) // a cheap refusal
	}

	c.mu.RLock()
	entry := c.entries[key]
	c.mu.RUnlock()
	if entry == nil {
		entry = c.reserve(key, p)
	}
	if !entry.matches(p) {
		return verify(p) // another peer has the same hash
	}

	entry.once.Do(func() {
		entry.proofs = verify(p)
		c.keepOrDrop(key, entry)
	})
	return entry.proofs
}

func (c *cache) hash(p peer) (key uint64, staples int) {
	mix := func(b []byte) { key = key*0x9e3779b97f4a7c15 + maphash.Bytes(c.seed, b) }
	mix(p.leaf.Raw)
	mix(p.issuer.RawSubjectPublicKeyInfo)
	mix(p.carrier)
	for staple := range p.tlsStaples {
		mix(staple)
		staples++
	}
	return key, staples
}

func (e *cacheEntry) matches(p peer) bool {
	rest := e.staples
	for staple := range p.tlsStaples {
		if len(rest) == 0 || !bytes.Equal(staple, rest[0]) {
			return false
		}
		rest = rest[1:]
	}
	return len(rest) == 0 && bytes.Equal(e.leaf, p.leaf.Raw) &&
		bytes.Equal(e.issuerKey, p.issuer.RawSubjectPublicKeyInfo) && bytes.Equal(e.carrier, p.carrier)
}

// reserve returns the entry under key, which is a new one for p if there was none.
func (c *cache) reserve(key uint64, p peer) *cacheEntry {
	entry := &cacheEntry{
		leaf:      bytes.Clone(p.leaf.Raw),
		issuerKey: bytes.Clone(p.issuer.RawSubjectPublicKeyInfo),
		carrier:   bytes.Clone(p.carrier),
	}
	for staple := range p.tlsStaples {
		entry.staples = append(entry.staples, bytes.Clone(staple))
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if first := c.entries[key]; first != nil {
		return first
	}
	c.entries[key] = entry
	return entry
}

// keepOrDrop keeps a verified entry, and evicts random others to make room. It drops an entry with
// no valid staple, so that garbage cannot push proofs out. One that lacks only a quorum is kept:
// under ReportOnly or Fetch, its peer comes back with it for every handshake.
func (c *cache) keepOrDrop(key uint64, entry *cacheEntry) {
	size := entryOverhead + len(entry.leaf) + len(entry.issuerKey) + len(entry.carrier)
	for _, staple := range entry.staples {
		size += len(staple)
	}
	for i := range entry.proofs.staples {
		size += stapleOverhead + len(entry.proofs.staples[i].encoded)
	}
	isGarbage := !entry.proofs.anyValid() && !entry.proofs.anyUncosigned()

	c.mu.Lock()
	defer c.mu.Unlock()
	if isGarbage || size > c.limit {
		delete(c.entries, key)
		return
	}
	for victim, other := range c.entries {
		if c.size+size <= c.limit {
			break
		}
		if other.size > 0 {
			c.size -= other.size
			delete(c.entries, victim)
		}
	}
	entry.size = size
	c.size += size
}
