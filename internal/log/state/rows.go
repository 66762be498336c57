package state

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// The tables of the cache, as key → value. Numbers are 64 bits wide and big-endian. A certificate's
// slot is the index of its first entry, and a family's number is the slot of its first certificate.
//
// Any change to these needs a new formatVersion, which has a log build its cache again.
const (
	tableElements    = 'a' // bucket → the accumulator's elements
	tableBlocked     = 'b' // key hash → nothing
	tableCerts       = 'c' // ID → certRow
	tableEntries     = 'e' // index → entryRow
	tableFamilies    = 'f' // family key → its number
	tableLive        = 'g' // family number → its count of current certificates, if any, and its key
	tableHashes      = 'h' // the chronological tree
	tableByKey       = 'k' // key hash, ^slot → nothing
	tableByLeaf      = 'l' // the start of a leaf hash, index → nothing
	tableMembers     = 'm' // family number, slot of a current certificate → ID, serial
	tablePages       = 'p' // the search tree
	tableRevocations = 'r' // index of an entry with an authority → how many came before, event, ID
	tableExpiries    = 'x' // last moment in Unix seconds, slot of a current certificate → nothing
	tableCheckpoint  = 'z' // nothing → checkpoint
)

func digestKey(table byte, digest [32]byte) []byte {
	return append(append(make([]byte, 0, 1+32+8), table), digest[:]...)
}

func pairKey(table byte, first, second uint64) []byte {
	return binary.BigEndian.AppendUint64(cache.NumberKey(table, first), second)
}

func leafPrefix(hash tlog.Hash) []byte {
	return cache.NumberKey(tableByLeaf, binary.BigEndian.Uint64(hash[:]))
}

// lastNumber returns the number that a key ends with.
func lastNumber(key []byte) uint64 { return binary.BigEndian.Uint64(key[len(key)-8:]) }

// A certRow is what the log remembers of one certificate ID. The zero certRow is of an unknown one.
type certRow struct {
	status  proof.Status
	family  uint64
	prefix  []byte   // of its first key in the search tree, which the ID completes
	history []uint64 // its entries, oldest first
}

func (r certRow) slot() uint64 { return r.history[0] }

func (r certRow) hasEnded() bool { return r.status == proof.Revoked || r.status == proof.Expired }

func (r certRow) encode() []byte {
	b := append(make([]byte, 0, 11+len(r.prefix)+8*len(r.history)), byte(r.status))
	b = binary.BigEndian.AppendUint64(b, r.family)
	b = binary.BigEndian.AppendUint16(b, uint16(len(r.prefix)))
	b = append(b, r.prefix...)
	for _, index := range r.history {
		b = binary.BigEndian.AppendUint64(b, index)
	}
	return b
}

func decodeCertRow(in cryptobyte.String) (r certRow, ok bool) {
	ok = in.ReadUint8((*uint8)(&r.status)) && in.ReadUint64(&r.family) && in.ReadUint16LengthPrefixed((*cryptobyte.String)(&r.prefix))
	for index := uint64(0); ok && in.ReadUint64(&index); {
		r.history = append(r.history, index)
	}
	return r, ok && in.Empty() && len(r.history) > 0 && r.status != proof.Unknown && r.status <= proof.Expired
}

// An entryRow is what the log remembers of one entry.
type entryRow struct {
	time        uint64 // Unix milliseconds
	id          proof.CertID
	serial      crl.SerialKey
	fingerprint shortFingerprint
	isFirst     bool // of its certificate
}

func (r entryRow) encode() []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, 8+32+16+8+1), r.time)
	b = append(b, r.id[:]...)
	b = append(b, r.serial[:]...)
	b = append(b, r.fingerprint[:]...)
	if r.isFirst {
		return append(b, 1)
	}
	return append(b, 0)
}

func decodeEntryRow(in cryptobyte.String) (r entryRow, ok bool) {
	var isFirst uint8
	ok = in.ReadUint64(&r.time) && in.CopyBytes(r.id[:]) && in.CopyBytes(r.serial[:]) && in.CopyBytes(r.fingerprint[:]) && in.ReadUint8(&isFirst)
	r.isFirst = isFirst == 1
	return r, ok
}

func encodeRevocation(before uint64, event entry.Event, id proof.CertID) []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, 8+1+32), before)
	return append(append(b, byte(event)), id[:]...)
}

func decodeRevocation(key []byte, in cryptobyte.String) (r Revocation, before uint64, ok bool) {
	r.Index = lastNumber(key)
	ok = in.ReadUint64(&before) && in.ReadUint8((*uint8)(&r.Event)) && in.CopyBytes(r.ID[:])
	return r, before, ok
}
