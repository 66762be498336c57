package replay

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// A certTable is what a replay remembers of each certificate and of each blocked key. All of it is
// in the cache, whose Err the caller checks.
type certTable struct {
	db *cache.DB

	// No current certificate ends before this Unix time. It saves a scan for most heads.
	soonest int64
}

func newCertTable(db *cache.DB) *certTable { return &certTable{db: db, soonest: math.MinInt64} }

// A row is one certificate. The zero row is one that the log does not have.
type row struct {
	status proof.Status
	first  uint64 // the index of its first entry

	// As its first entry has them. They are kept only while it is current.
	notAfter int64 // Unix seconds
	key      entry.Digest
}

// The sizes of encoded rows.
const (
	endedRowSize   = 1 + 8
	currentRowSize = endedRowSize + 8 + len(entry.Digest{})
)

func (r row) bytes() []byte {
	b := binary.BigEndian.AppendUint64([]byte{byte(r.status)}, r.first)
	if r.status != proof.Current {
		return b
	}
	return slices.Concat(b, binary.BigEndian.AppendUint64(nil, uint64(r.notAfter)), r.key[:])
}

func hashKey(table byte, hash [32]byte) []byte {
	return append(append(make([]byte, 0, 1+len(hash)+8), table), hash[:]...)
}

// timeKey flips the sign, so that times before 1970 sort first.
func timeKey(unix int64) []byte { return cache.NumberKey(tableByExpiry, uint64(unix)^1<<63) }

func (r row) keyKey() []byte {
	return binary.BigEndian.AppendUint64(hashKey(tableByKey, r.key), r.first)
}
func (r row) expiryKey() []byte { return binary.BigEndian.AppendUint64(timeKey(r.notAfter), r.first) }

// lastNumber returns the number that b ends with.
func (t *certTable) lastNumber(b []byte) uint64 {
	if len(b) < 8 {
		t.db.Fail(errors.New("a number is cut short"))
		return 0
	}
	return binary.BigEndian.Uint64(b[len(b)-8:])
}

func (t *certTable) get(id proof.CertID) row {
	b, found := t.db.Probe(hashKey(tableCerts, id))
	if !found {
		return row{}
	}
	current := len(b) == currentRowSize
	if !current && len(b) != endedRowSize || current != (proof.Status(b[0]) == proof.Current) {
		t.db.Fail(errors.New("a certificate's row is malformed"))
		return row{}
	}

	r := row{status: proof.Status(b[0]), first: binary.BigEndian.Uint64(b[1:])}
	if current {
		r.notAfter = int64(binary.BigEndian.Uint64(b[endedRowSize:]))
		r.key = entry.Digest(b[endedRowSize+8:])
	}
	return r
}

// after returns the row once an entry has given the certificate a status.
func (r row) after(e *checkedEntry, status proof.Status) row {
	if r.status == proof.Unknown {
		r = row{first: e.Index, notAfter: e.Facts.NotAfter.Unix(), key: e.keyHash}
	}
	r.status = status
	return r
}

// keyConflict returns the earlier entry together with which p breaks RuleBlockedKey, if any.
func (t *certTable) keyConflict(p plan) (other uint64, conflict bool) {
	if p.Status == proof.Current {
		if blockedBy, blocked := t.db.Get(hashKey(tableBlocked, p.keyHash)); blocked {
			return t.lastNumber(blockedBy), true
		}
	}
	if p.Event == entry.KeyBlocked {
		for key := range t.db.ScanPrefix(hashKey(tableByKey, p.keyHash)) {
			return t.lastNumber(key), true
		}
	}
	return 0, false
}

func (t *certTable) record(p plan) {
	if p.Event == entry.KeyBlocked {
		t.db.Set(hashKey(tableBlocked, p.keyHash), binary.BigEndian.AppendUint64(nil, p.Index))
	}
	if p.after.status == p.before.status {
		return
	}

	t.db.Set(hashKey(tableCerts, p.ID), p.after.bytes())
	switch proof.Current {
	case p.after.status:
		t.db.Set(p.after.keyKey(), nil)
		t.db.Set(p.after.expiryKey(), nil)
		t.soonest = min(t.soonest, p.after.notAfter)
	case p.before.status:
		t.db.Delete(p.before.keyKey())
		t.db.Delete(p.before.expiryKey())
	}
}

// currentPast returns the first entry and the end of the current certificate that ends soonest, if
// that is before a Unix time.
func (t *certTable) currentPast(deadline int64) (first uint64, notAfter int64, found bool) {
	if t.soonest >= deadline {
		return 0, 0, false
	}
	from := timeKey(t.soonest)
	t.soonest = math.MaxInt64
	for key := range t.db.Scan(from, cache.PrefixEnd([]byte{tableByExpiry})) {
		first = t.lastNumber(key)
		t.soonest = int64(t.lastNumber(key[:max(0, len(key)-8)]) ^ 1<<63)
		break
	}
	return first, t.soonest, t.soonest < deadline
}
