package replay

import (
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/slab"
	"github.com/ctstaple/ctstaple/proof"
)

// A certTable is what a replay remembers of each certificate and of each blocked key.
type certTable struct {
	rows    slab.Slab[row]
	byID    *slab.Index
	byKey   *slab.Index             // the latest row with each key
	blocked map[entry.Digest]uint64 // the entry that blocked each key
}

// A row is one certificate.
type row struct {
	id       proof.CertID
	key      entry.Digest
	notAfter int64  // Unix seconds
	first    uint64 // the index of its first entry
	sameKey  int32  // the row before with this key, or -1
	status   proof.Status
}

func newCertTable() *certTable {
	t := &certTable{blocked: make(map[entry.Digest]uint64)}
	t.byID = slab.NewIndex(func(i int) *[32]byte { return (*[32]byte)(&t.rows.At(i).id) })
	t.byKey = slab.NewIndex(func(i int) *[32]byte { return &t.rows.At(i).key })
	return t
}

func (t *certTable) first(id proof.CertID) (index uint64, ok bool) {
	if i, ok := t.byID.Get(id); ok {
		return t.rows.At(i).first, true
	}
	return 0, false
}

func (t *certTable) status(id proof.CertID) proof.Status {
	if i, ok := t.byID.Get(id); ok {
		return t.rows.At(i).status
	}
	return proof.Unknown
}

// keyConflict returns the earlier entry together with which p breaks RuleBlockedKey, if any.
func (t *certTable) keyConflict(p plan) (other uint64, conflict bool) {
	key := p.KeyHash()
	if p.Status == proof.Current {
		other, conflict = t.blocked[key]
		return other, conflict
	}
	if p.Event == entry.KeyBlocked {
		for i, _ := t.byKey.Get(key); i >= 0; i = int(t.rows.At(i).sameKey) {
			if row := t.rows.At(i); row.status == proof.Current {
				return row.first, true
			}
		}
	}
	return 0, false
}

func (t *certTable) record(p plan) {
	key := p.KeyHash()
	i, known := t.byID.Get(p.ID)
	if !known {
		sameKey, _ := t.byKey.Get(key)
		i = t.rows.Append(row{id: p.ID, key: key, notAfter: p.Facts.NotAfter.Unix(), first: p.Index, sameKey: int32(sameKey)})
		t.byID.Put(i)
		t.byKey.Put(i)
	}

	t.rows.At(i).status = p.Status
	if p.Event == entry.KeyBlocked {
		t.blocked[key] = p.Index
	}
}

// currentPast returns the first certificate that is current and ended before a Unix time, or nil.
func (t *certTable) currentPast(deadline int64) *row {
	for i := range t.rows.Len() {
		if row := t.rows.At(i); row.status == proof.Current && row.notAfter < deadline {
			return row
		}
	}
	return nil
}
