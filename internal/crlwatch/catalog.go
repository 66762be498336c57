package crlwatch

import (
	"cmp"
	"crypto/x509"
	"slices"
	"sync"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// A catalog is the kept lists in memory. Only the archive changes it.
type catalog struct {
	mu sync.RWMutex // guards the map; a slice in it is never changed

	bySigner map[string][]*keptList // by SubjectPublicKeyInfo
}

// signedBy returns the lists that were signed with issuer's key.
func (c *catalog) signedBy(issuer *x509.Certificate) []*keptList {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.bySigner[string(issuer.RawSubjectPublicKeyInfo)]
}

func (c *catalog) all() (all []*keptList) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, lists := range c.bySigner {
		all = append(all, lists...)
	}
	return all
}

// withHash returns a list with the given hash, or nil.
func (c *catalog) withHash(digest entry.Digest) *keptList {
	for _, k := range c.all() {
		if k.Hash == digest {
			return k
		}
	}
	return nil
}

// predecessor returns the list whose place next would take, or nil.
func (c *catalog) predecessor(next *keptList) *keptList {
	for _, k := range c.signedBy(next.Signer) {
		if k.series == next.series && k.url == next.url {
			return k
		}
	}
	return nil
}

// replace puts next in the place of old. Either may be nil.
func (c *catalog) replace(old, next *keptList) {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := string(cmp.Or(old, next).Signer.RawSubjectPublicKeyInfo)
	lists := slices.DeleteFunc(slices.Clone(c.bySigner[key]), func(k *keptList) bool { return k == old })
	if next != nil {
		lists = append(lists, next)
	}

	if len(lists) == 0 {
		delete(c.bySigner, key)
	} else {
		c.bySigner[key] = lists
	}
}

// newerThan returns a kept list that shows next to be a replay, or nil. A fetched list is compared
// with the last from its URL, and a pushed one with all of its series.
func (c *catalog) newerThan(next *keptList) *keptList {
	for _, k := range c.signedBy(next.Signer) {
		if k.series == next.series && (next.url == "" || next.url == k.url) && next.Edition().OlderThan(k.Edition()) {
			return k
		}
	}
	return nil
}
