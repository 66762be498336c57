package state

import (
	"iter"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// Memory is a State that is kept wholly in memory.
type Memory struct {
	mu        sync.RWMutex // guards published; the writer, which alone changes it, reads it without
	published *tables

	// The writer's own.
	search   searchtree.Tree
	expiries expiryHeap
}

// NewMemory returns an empty state.
func NewMemory(secret *accumulator.Secret) *Memory {
	return &Memory{published: newTables(accumulator.NewSet(secret))}
}

// Read implements State.
func (m *Memory) Read(f func(View) error) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return f(m.published)
}

// Members implements State.
func (m *Memory) Members(key FamilyKey) iter.Seq2[proof.CertID, crl.SerialKey] {
	return func(yield func(proof.CertID, crl.SerialKey) bool) {
		m.mu.RLock()
		slot := m.published.lastOfFamily(key)
		m.mu.RUnlock()

		for slot != none {
			m.mu.RLock()
			r := *m.published.rows.At(int(slot))
			m.mu.RUnlock()

			if r.status == proof.Current && !yield(r.id, r.serial) {
				return
			}
			slot = r.sameFamily
		}
	}
}

// Published implements Writer.
func (m *Memory) Published() View { return m.published }

// ExpiryDue implements Writer.
func (m *Memory) ExpiryDue(now time.Time) bool { return m.expiries.due(now) }

// Reserve implements Writer.
func (m *Memory) Reserve(entries uint64) {
	n := int(min(entries, math.MaxInt32))
	m.published.byID.Reserve(n)
	m.published.byKey.Reserve(n)
	m.published.byLeafHash.Reserve(n)
	m.expiries = slices.Grow(m.expiries, n)
}

// Begin implements Writer.
func (m *Memory) Begin() Draft {
	return &draft{
		base:     m.published,
		lock:     &m.mu,
		search:   &m.search,
		expiries: &m.expiries,
		chron:    m.published.chronTree(),
		batch:    m.published.set.Begin(),
		rows:     m.published.rows.Len(),
		latest:   make(map[proof.CertID]*change),
		blocked:  make(map[entry.Digest]bool),
	}
}
