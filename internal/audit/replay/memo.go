package replay

import (
	"sync"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// A memo keeps values by a hash, and starts again from empty when their cost passes a limit. It is
// safe for concurrent use.
type memo[V any] struct {
	limit int

	mu     sync.Mutex // guards the fields below, and is held while a value is made
	values map[entry.Digest]V
	cost   int
}

// get returns the value for a hash, and makes it if need be. Callers wait for each other, so that
// the many entries that need one CRL do not all download it.
func (m *memo[V]) get(digest entry.Digest, create func() (value V, cost int, _ error)) (V, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if value, ok := m.values[digest]; ok {
		return value, nil
	}

	value, cost, err := create()
	if err != nil {
		return value, err
	}
	if m.values == nil || m.cost+cost > m.limit {
		m.values = make(map[entry.Digest]V)
		m.cost = 0
	}
	m.values[digest] = value
	m.cost += cost
	return value, nil
}
