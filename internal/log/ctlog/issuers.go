package ctlog

import (
	"sync"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// maxIssuerBytes is room for several of the longest chains, and for thousands of usual issuers.
const maxIssuerBytes = 8 << 20

// An issuerCache keeps the issuers that were read lately. It starts again from empty when it is full,
// since CAs that rotate their intermediates would otherwise make it grow with the log's history.
type issuerCache struct {
	mu    sync.RWMutex // guards both fields
	ders  map[entry.Digest][]byte
	bytes int
}

func (c *issuerCache) get(digest entry.Digest) (der []byte, found bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	der, found = c.ders[digest]
	return der, found
}

func (c *issuerCache) put(digest entry.Digest, der []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ders == nil || c.bytes+cap(der) > maxIssuerBytes {
		c.ders = make(map[entry.Digest][]byte)
		c.bytes = 0
	}
	c.ders[digest] = der
	c.bytes += cap(der)
}
