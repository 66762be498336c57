package proof

import (
	"sync"

	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
)

// maxKeySums holds a committee's memory to about 1.5 MB. It is enough for every quorum of seven members.
const maxKeySums = 64

// keySums remembers the sums of the keys of quorums that have signed, since a key is cheaper to check
// with a second time. Only a cosignature that verified adds one, so garbage cannot push them out.
type keySums struct {
	mu        sync.RWMutex // guards bySigners
	bySigners map[uint32]*cosign.PublicKey
}

func newKeySums() *keySums { return &keySums{bySigners: map[uint32]*cosign.PublicKey{}} }

// get returns nil if it has no sum for these signers.
func (k *keySums) get(signers uint32) *cosign.PublicKey {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return k.bySigners[signers]
}

// keep adds a sum, in place of a random one if there is no room.
func (k *keySums) keep(signers uint32, sum *cosign.PublicKey) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.bySigners[signers] != nil {
		return
	}
	for victim := range k.bySigners {
		if len(k.bySigners) < maxKeySums {
			break
		}
		delete(k.bySigners, victim)
	}
	k.bySigners[signers] = sum
}
