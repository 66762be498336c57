package pbe

import (
	"fmt"
	"sync/atomic"
)

// Limits on the cost of deriving keys from a password. The file sets that cost, so a damaged one
// could otherwise take hours, or terabytes of memory.
const (
	maxIterations = 10_000_000
	maxScryptCost = 1 << 21 // N·r·p: 256 MiB

	// maxFileCost leaves room for a PKCS#12 file with a MAC, a safe and a key at maxIterations,
	// and for the other encodings of the password that may be tried first.
	maxFileCost = 10 * maxIterations
)

// A Budget bounds the key derivations of one file, which may hold thousands of encrypted parts.
// The zero value is ready, and is safe for concurrent use.
type Budget struct{ spent atomic.Int64 }

// spend takes a derivation's iterations, or scrypt's N·r·p.
func (b *Budget) spend(cost int64) error {
	spent := b.spent.Add(cost)
	if spent > maxFileCost {
		return fmt.Errorf("the file's key derivations come to more than %d iterations in all; export only what is needed from it", maxFileCost)
	}
	return nil
}
