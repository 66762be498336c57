package state

import (
	"sync"

	"github.com/ctstaple/ctstaple/proof"
)

// maxUnknown is more than the submissions that can wait for the writer.
const maxUnknown = 1 << 14

// unknownIDs has some IDs that were looked for on disk and are not logged. A new certificate is
// looked for twice, by its submitter and by the writer, and this saves the second search.
//
// It cannot go stale: an ID is added only while the tables cannot change, and removed as it is
// logged. A failed read can add a logged ID, but that failure stays in Err until a Reset, which
// makes new tables. The zero value is empty.
type unknownIDs struct {
	mu  sync.Mutex // guards ids
	ids map[proof.CertID]bool
}

func (u *unknownIDs) has(id proof.CertID) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.ids[id]
}

// add starts again from empty when it is full, since anyone can ask about any ID.
func (u *unknownIDs) add(id proof.CertID) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.ids == nil || len(u.ids) >= maxUnknown {
		u.ids = make(map[proof.CertID]bool)
	}
	u.ids[id] = true
}

func (u *unknownIDs) remove(id proof.CertID) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.ids, id)
}
