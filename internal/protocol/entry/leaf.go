package entry

import (
	"errors"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/proof"
)

// Extension types in a leaf's CtExtensions, framed as in c2sp.org/static-ct-api.
const (
	extensionLeafIndex = 0
	extensionState     = 0xc7
)

// A Leaf is an RFC 6962 MerkleTreeLeaf that also says what happened and the state it led to.
type Leaf struct {
	Time        time.Time
	Cert        Cert
	Index       uint64
	Event       Event
	ID          proof.CertID
	Accumulator [48]byte
	SearchRoot  Digest
	Authority   Digest // hash of the encoded Authority, if Event.HasAuthority
}

// Bytes returns the MerkleTreeLeaf. In version 1 of RFC 6962 an SCT signs the very same bytes.
// Cert.DER must be shorter than 16 MiB.
func (l *Leaf) Bytes() []byte {
	b := cryptobyte.NewBuilder(make([]byte, 0, len(l.Cert.DER)+256))
	b.AddUint16(0) // v1, timestamped_entry
	b.AddUint64(uint64(l.Time.UnixMilli()))
	l.Cert.add(b)
	b.AddUint16(uint16(l.extensionsSize()))
	l.addExtensions(b)
	return b.BytesOrPanic()
}

// Extensions returns the contents of the leaf's CtExtensions.
func (l *Leaf) Extensions() []byte {
	b := cryptobyte.NewBuilder(make([]byte, 0, l.extensionsSize()))
	l.addExtensions(b)
	return b.BytesOrPanic()
}

// The lengths are worked out ahead, since a Builder allocates for each one that it has to fill in.
const (
	framingSize   = 3
	leafIndexSize = 5
)

func (l *Leaf) extensionsSize() int { return 2*framingSize + leafIndexSize + l.stateSize() }

func (l *Leaf) stateSize() int {
	size := 1 + len(l.ID) + len(l.Accumulator) + len(l.SearchRoot)
	if l.Event.HasAuthority() {
		size += len(l.Authority)
	}
	return size
}

func (l *Leaf) addExtensions(b *cryptobyte.Builder) {
	b.AddUint8(extensionLeafIndex)
	b.AddUint16(leafIndexSize)
	b.AddUint8(uint8(l.Index >> 32))
	b.AddUint32(uint32(l.Index))

	b.AddUint8(extensionState)
	b.AddUint16(uint16(l.stateSize()))
	b.AddUint8(uint8(l.Event))
	b.AddBytes(l.ID[:])
	b.AddBytes(l.Accumulator[:])
	b.AddBytes(l.SearchRoot[:])
	if l.Event.HasAuthority() {
		b.AddBytes(l.Authority[:])
	}
}

// ParseLeaf reads what Bytes wrote, and nothing else. The result shares memory with b.
func ParseLeaf(b []byte) (*Leaf, error) {
	l := new(Leaf)
	var header uint16
	var ms uint64
	var extensions cryptobyte.String
	s := cryptobyte.String(b)
	if !s.ReadUint16(&header) || header != 0 || !s.ReadUint64(&ms) || ms >= 1<<48 || !l.Cert.read(&s) ||
		!s.ReadUint16LengthPrefixed(&extensions) || !s.Empty() {
		return nil, errors.New("not an RFC 6962 leaf")
	}
	l.Time = time.UnixMilli(int64(ms)).UTC()
	if err := l.readExtensions(extensions); err != nil {
		return nil, err
	}
	return l, nil
}

func (l *Leaf) readExtensions(s cryptobyte.String) error {
	var kind, high uint8
	var low uint32
	var data cryptobyte.String
	if !s.ReadUint8(&kind) || kind != extensionLeafIndex || !s.ReadUint16LengthPrefixed(&data) ||
		!data.ReadUint8(&high) || !data.ReadUint32(&low) || !data.Empty() {
		return errors.New("the leaf has no well-formed leaf_index extension")
	}
	l.Index = uint64(high)<<32 | uint64(low)
	if !s.ReadUint8(&kind) || kind != extensionState || !s.ReadUint16LengthPrefixed(&data) || !s.Empty() ||
		!data.ReadUint8((*uint8)(&l.Event)) || l.Event < Issued || l.Event > KeyBlocked ||
		!data.CopyBytes(l.ID[:]) || !data.CopyBytes(l.Accumulator[:]) || !data.CopyBytes(l.SearchRoot[:]) ||
		l.Event.HasAuthority() && !data.CopyBytes(l.Authority[:]) || !data.Empty() {
		return errors.New("the leaf has no well-formed state extension")
	}
	return nil
}
