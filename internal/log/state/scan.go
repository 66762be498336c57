package state

import (
	"iter"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/slab"
	"github.com/ctstaple/ctstaple/proof"
)

// scanStep is how many rows a scan reads under the lock at a time.
const scanStep = 4096

// A shortFingerprint is the start of a certificate's hash. It fits in the padding of an entryRow.
type shortFingerprint [7]byte

func shorten(fingerprint entry.Digest) shortFingerprint { return shortFingerprint(fingerprint[:]) }

// WithSerial implements State.
func (m *Memory) WithSerial(serial crl.SerialKey) iter.Seq[proof.CertID] {
	return scan(m, &m.published.rows, func(_ int, r *row) (proof.CertID, bool) { return r.id, r.serial == serial })
}

// MayHaveFingerprint implements State.
func (m *Memory) MayHaveFingerprint(fingerprint entry.Digest) iter.Seq[uint64] {
	short := shorten(fingerprint)
	return scan(m, &m.published.entries, func(index int, e *entryRow) (uint64, bool) { return uint64(index), e.fingerprint == short })
}

// scan yields what pick takes from the rows of a table, last first. Only people search in this way,
// and seldom, so it is not worth the memory of an index.
func scan[Row, Found comparable](m *Memory, table *slab.Slab[Row], pick func(position int, r *Row) (Found, bool)) iter.Seq[Found] {
	return func(yield func(Found) bool) {
		m.mu.RLock()
		end := table.Len()
		m.mu.RUnlock()

		for ; end > 0; end -= scanStep {
			var picked []Found
			m.mu.RLock()
			for i := end - 1; i >= max(0, end-scanStep); i-- {
				if found, ok := pick(i, table.At(i)); ok {
					picked = append(picked, found)
				}
			}
			m.mu.RUnlock()

			for _, found := range picked {
				if !yield(found) {
					return
				}
			}
		}
	}
}
