package entry

import (
	"encoding/binary"
	"errors"
	"hash/crc32"

	"golang.org/x/crypto/cryptobyte"
)

// A Record is an entry as it is stored. Issuers are shared by many entries, so they are blobs.
type Record struct {
	Leaf    []byte
	Precert []byte
	Issuers []Digest
}

// Bytes returns the encoding. It ends with a checksum, because the tree covers only the leaf.
func (r Record) Bytes() []byte {
	b := cryptobyte.NewBuilder(make([]byte, 0, len(r.Leaf)+len(r.Precert)+32*len(r.Issuers)+10))
	add24(b, r.Leaf)
	add24(b, r.Precert)
	for _, d := range r.Issuers {
		b.AddBytes(d[:])
	}
	body := b.BytesOrPanic()
	return binary.BigEndian.AppendUint32(body, crc32.ChecksumIEEE(body))
}

// ParseRecord reads what Bytes wrote. The result shares memory with b.
func ParseRecord(b []byte) (Record, error) {
	end := len(b) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return Record{}, errors.New("its checksum does not match")
	}
	var r Record
	s := cryptobyte.String(b[:end])
	if !read24(&s, &r.Leaf) || !read24(&s, &r.Precert) || len(s)%len(Digest{}) != 0 {
		return Record{}, errors.New("it is not a record")
	}
	r.Issuers = make([]Digest, len(s)/len(Digest{}))
	for i := range r.Issuers {
		s.CopyBytes(r.Issuers[i][:])
	}
	return r, nil
}
