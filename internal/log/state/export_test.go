package state

import "github.com/ctstaple/ctstaple/proof"

// The ways in which tests damage a state that has a revoked certificate in slot 0, a current one
// in slot 1, and three entries. Each must be called by the state's writer.

func (m *Memory) DamageChronTree() { m.published.leafHash(2)[0] ^= 1 }
func (m *Memory) DamageStatus()    { m.published.rows.At(0).status = proof.Current }
func (m *Memory) DamageIDIndex()   { m.published.rows.At(0).id[31] ^= 1 }
func (m *Memory) DamageKeyIndex()  { m.published.rows.At(0).sameKey = 1 }
func (m *Memory) DamageExpiries()  { m.expiries = expiryHeap{{notAfter: 1, slot: 1}} }

func (m *Memory) DamageEntryIndex() {
	m.DamageStatus()
	m.published.rows.At(0).latest = 1
}

func DamageStagedHash(d Draft) {
	staged := d.(*draft).chron.staged
	staged[len(staged)-1][0] ^= 1
}
