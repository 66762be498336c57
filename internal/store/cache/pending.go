package cache

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/internal/store/embedded"
)

// pairBytes is about what a map takes for an entry, beyond its key and value.
const pairBytes = 80

// pending is the changes since the last checkpoint. A nil value is a deletion.
type pending struct {
	bytes atomic.Int64

	mu     sync.RWMutex           // guards tables
	tables [256]map[string][]byte // apart, so that a scan goes through the changes of one only
}

func (p *pending) get(key []byte) (value []byte, changed bool) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	value, changed = p.tables[key[0]][string(key)]
	return value, changed
}

func (p *pending) put(key, value []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tables[key[0]] == nil {
		p.tables[key[0]] = make(map[string][]byte)
	}
	p.tables[key[0]][string(key)] = value
	p.bytes.Add(int64(len(key) + len(value) + pairBytes))
}

// between returns the changes from one key up to another, in order. They are of from's table.
func (p *pending) between(from, to []byte) (changes []embedded.Pair) {
	p.mu.RLock()
	for key, value := range p.tables[from[0]] {
		if key >= string(from) && key < string(to) {
			changes = append(changes, embedded.Pair{Key: []byte(key), Value: value})
		}
	}
	p.mu.RUnlock()

	slices.SortFunc(changes, func(a, b embedded.Pair) int { return bytes.Compare(a.Key, b.Key) })
	return changes
}

func (p *pending) all() []embedded.Pair {
	p.mu.RLock()
	defer p.mu.RUnlock()
	count := 0
	for _, table := range p.tables {
		count += len(table)
	}

	changes := make([]embedded.Pair, 0, count)
	for _, table := range p.tables {
		for key, value := range table {
			changes = append(changes, embedded.Pair{Key: []byte(key), Value: value})
		}
	}
	return changes
}

func (p *pending) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.tables[:])
	p.bytes.Store(0)
}
