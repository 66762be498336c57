package chain

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"slices"
	"sync"
)

const maxCachedPaths = 1024

// A pathCache remembers the issuers found for earlier submissions, so that the next certificate
// from the same CA costs one signature check. The zero value is empty.
type pathCache struct {
	mu      sync.RWMutex       // guards issuers
	issuers map[[32]byte]Chain // by pathKey
}

func (c *pathCache) get(key [32]byte) Chain {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.issuers[key]
}

// put adds a path. A full cache starts again from empty.
func (c *pathCache) put(key [32]byte, issuers Chain) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.issuers == nil || len(c.issuers) >= maxCachedPaths {
		c.issuers = make(map[[32]byte]Chain)
	}
	c.issuers[key] = slices.Clone(issuers)
}

// pathKey hashes the issuer that a leaf names, and the other certificates submitted with it.
func pathKey(leaf *x509.Certificate, others [][]byte) (key [32]byte) {
	h := sha256.New()
	for _, part := range append([][]byte{leaf.RawIssuer, leaf.AuthorityKeyId}, others...) {
		h.Write(binary.BigEndian.AppendUint64(key[:0], uint64(len(part))))
		h.Write(part)
	}
	return [32]byte(h.Sum(key[:0]))
}
