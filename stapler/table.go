package stapler

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
)

// maxCerts bounds the memory that a GetCertificate which mints certificates can take.
const maxCerts = 250_000

var errFull = fmt.Errorf("%d certificates are being stapled, which is the limit", maxCerts)

// A certTable finds the cert for a chain. A lookup takes no lock, since every handshake makes one.
type certTable struct {
	seed  maphash.Seed
	certs sync.Map // *cert, by the key of its chain
	count atomic.Int64
}

// key is a hash of the chain's bytes: callers such as certmagic hand out a new tls.Certificate for
// each handshake, so its address says nothing.
func (t *certTable) key(raw [][]byte) (key uint64) {
	for _, der := range raw {
		key = key*31 + maphash.Bytes(t.seed, der)
	}
	return key
}

// find returns the cert for a chain, and whether the chain's key is taken. If another chain with
// the same seeded 64-bit hash has taken it, the cert is nil.
func (t *certTable) find(raw [][]byte) (c *cert, taken bool) {
	found, ok := t.certs.Load(t.key(raw))
	if !ok {
		return nil, false
	}
	if c := found.(*cert); slices.EqualFunc(c.raw, raw, bytes.Equal) {
		return c, true
	}
	return nil, true
}

// insert adds c and returns true, unless its key is taken.
func (t *certTable) insert(c *cert) bool {
	_, taken := t.certs.LoadOrStore(t.key(c.raw), c)
	if !taken {
		t.count.Add(1)
	}
	return !taken
}

// forget removes c, and marks it so that the queues that still have it pass over it.
func (t *certTable) forget(c *cert) {
	removed := t.certs.CompareAndDelete(t.key(c.raw), c)
	if removed {
		t.count.Add(-1)
	}
	c.withFacts(func(f *facts) { f.forgotten = true })
}

func (t *certTable) size() int64 { return t.count.Load() }

func (t *certTable) all() iter.Seq[*cert] {
	return func(yield func(*cert) bool) {
		t.certs.Range(func(_, c any) bool { return yield(c.(*cert)) })
	}
}
