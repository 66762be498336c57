package stapler

import (
	"sync"
	"time"
)

// revocations is how the keeper tells the other parts of the certificates that are proved revoked.
type revocations struct {
	toReplace *queue   // the replacer's work
	notAfter  sync.Map // time.Time by fingerprint. An entry outlives a forgotten cert, as session tickets do.
}

func newRevocations() *revocations { return &revocations{toReplace: newQueue()} }

func (r *revocations) add(c *cert) { r.notAfter.Store(c.fingerprint, c.leaf().NotAfter) }

func (r *revocations) has(leaf fingerprint) bool {
	_, ok := r.notAfter.Load(leaf)
	return ok
}

func (r *revocations) dropExpired(now time.Time) {
	r.notAfter.Range(func(leaf, notAfter any) bool {
		if now.After(notAfter.(time.Time)) {
			r.notAfter.Delete(leaf)
		}
		return true
	})
}
