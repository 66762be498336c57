package revfeed

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/scheme/slab"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	generationSize = 3 << 18 // as many IDs as an index of 2²⁰ cells holds
	maxRemembered  = 10_000_000
)

// A generation is IDs that were revoked at about one time, and are forgotten together. An ID takes
// 32 bytes, and from 11 to 22 more in the index; a map would take up to 90.
type generation struct {
	ids         slab.Slab[proof.CertID]
	index       *slab.Index
	first, last time.Time // none was revoked later than last
}

func newGeneration(at time.Time) *generation {
	g := &generation{first: at, last: at}
	g.index = slab.NewIndex(func(position int) *[32]byte { return (*[32]byte)(g.ids.At(position)) })
	return g
}

// A period is the time later than after, up to and including through.
type period struct{ after, through time.Time }

// memory is what a Follower has heard. It is safe for concurrent use.
type memory struct {
	retention time.Duration // from an ID's revocation until it may be forgotten
	limit     int           // of IDs

	mu          sync.RWMutex  // guards the rest
	generations []*generation // oldest first
	complete    period        // every revocation dated in it is here; zero before the first part
}

func (m *memory) has(id proof.CertID) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.hasLocked(id)
}

func (m *memory) hasLocked(id proof.CertID) bool {
	for _, g := range m.generations {
		if _, found := g.index.Get(id); found {
			return true
		}
	}
	return false
}

// unrevokedThrough returns the latest time up to which id is known not to have been revoked,
// given that it had not been at since.
func (m *memory) unrevokedThrough(id proof.CertID, since time.Time) (time.Time, bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if since.Before(m.complete.after) || since.After(m.complete.through) || m.hasLocked(id) {
		return time.Time{}, false
	}
	return m.complete.through, true
}

// add remembers IDs that were revoked no later than at, and returns those that are new.
// It reuses the array of ids.
func (m *memory) add(ids []proof.CertID, at time.Time) []proof.CertID {
	added := ids[:0]
	for run := range slices.Chunk(ids, 256) { // handshakes get their turn between runs
		m.mu.Lock()
		for _, id := range run {
			if !m.hasLocked(id) {
				g := m.generationFor(at)
				g.index.Put(g.ids.Append(id))
				added = append(added, id)
			}
		}
		m.mu.Unlock()
	}
	return added
}

func (m *memory) generationFor(at time.Time) *generation {
	if n := len(m.generations); n > 0 {
		g := m.generations[n-1]
		if g.ids.Len() < min(generationSize, m.limit) && at.Sub(g.first) < m.retention/8 {
			g.last = later(g.last, at)
			return g
		}
	}
	g := newGeneration(at)
	m.generations = append(m.generations, g)
	return g
}

// beginRun notes that every revocation in p has been added, and that nothing else is known to be.
func (m *memory) beginRun(p period) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.complete = p
}

// extendRun notes that every revocation from the end of the run through t has been added.
func (m *memory) extendRun(t time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.complete.through = later(m.complete.through, t)
}

// forget drops the generations that no longer matter. It is an error if it must drop more.
func (m *memory) forget(now time.Time) (err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	count := 0
	for _, g := range m.generations {
		count += g.ids.Len()
	}

	m.generations = slices.DeleteFunc(m.generations, func(g *generation) bool {
		if now.Sub(g.last) <= m.retention {
			if count <= m.limit {
				return false
			}
			err = fmt.Errorf("there are more than %d to remember, so the oldest are forgotten", m.limit)
		}
		count -= g.ids.Len()
		m.complete.after = later(m.complete.after, g.last)
		return true
	})
	return err
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
