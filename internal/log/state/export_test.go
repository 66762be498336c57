package state

import (
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// The ways in which tests damage a state that has a revoked certificate in slot 0, a current one
// in slot 1, and three entries. They stand for bits that flip in memory, where no checksum sees
// them. Each must be called by the state's writer.

func (d *Disk) DamageChronTree() {
	t := d.published.Load()
	hash := t.leafHash(2)
	hash[0] ^= 1
	t.Put(tlog.StoredHashIndex(0, 2), []tlog.Hash{hash})
}

func (d *Disk) damageRow(change func(*certRow)) {
	t := d.published.Load()
	id := t.entry(0).id
	row := t.cert(id)
	change(&row)
	d.db.Set(digestKey(tableCerts, id), row.encode())
}

func (d *Disk) DamageStatus() { d.damageRow(func(r *certRow) { r.status = proof.Current }) }

func (d *Disk) DamageEntryIndex() {
	d.damageRow(func(r *certRow) {
		r.status = proof.Current
		r.history[0] = 1
	})
}

func (d *Disk) DamageIDIndex() { d.db.Delete(digestKey(tableCerts, d.published.Load().entry(0).id)) }

func (d *Disk) DamageKeyIndex() {
	row := d.published.Load().entry(0)
	row.id[0] ^= 1
	d.db.Set(cache.NumberKey(tableEntries, 0), row.encode())
}

func (d *Disk) DamageExpiries() { d.recorder.expiries.add(expiry{NotAfter: 1, Slot: 1}) }

// DamageCurrentStatus has the index call the current certificate expired.
func (d *Disk) DamageCurrentStatus() {
	t := d.published.Load()
	id := t.entry(1).id
	row := t.cert(id)
	row.status = proof.Expired
	d.db.Set(digestKey(tableCerts, id), row.encode())
}

// DamageOldHash changes a hash that is not on the chronological tree's right edge.
func (d *Disk) DamageOldHash() {
	key := cache.NumberKey(tableHashes, 0)
	row, _ := d.db.Get(key)
	row = slices.Clone(row)
	row[0] ^= 1
	d.db.Set(key, row)
}

// DamageRevocation changes the ID in the list of revocations.
func (d *Disk) DamageRevocation() {
	d.db.Set(cache.NumberKey(tableRevocations, 2), encodeRevocation(0, entry.Revoked, proof.CertID{1}))
}

func (d *Disk) LoseRevocation() { d.db.Delete(cache.NumberKey(tableRevocations, 2)) }

func (d *Disk) LoseBlockedKeys() {
	for key := range d.db.ScanPrefix([]byte{tableBlocked}) {
		d.db.Delete(key)
	}
}

func (d *Disk) Save() error { return d.save() }

func DamageStagedHash(d Draft) {
	staged := d.(*draft).chron.staged
	staged[len(staged)-1][0] ^= 1
}
