package crlwatch

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

const recordFormat = 1

var errRecord = errors.New("the record is damaged")

// A record is a keptList as it is stored. Its list is a blob. The limit on delisted serial numbers
// keeps it under 6 MiB.
type record struct {
	digest   entry.Digest
	signer   []byte
	url      string
	delisted []delistedSerial
}

func (r record) bytes() ([]byte, error) {
	var b cryptobyte.Builder
	b.AddUint8(recordFormat)
	b.AddBytes(r.digest[:])
	b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(r.signer) })
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(r.url)) })
	for _, d := range r.delisted {
		b.AddBytes(d.serial[:])
		b.AddUint32(d.day)
	}
	body, err := b.Bytes()
	return binary.BigEndian.AppendUint32(body, crc32.ChecksumIEEE(body)), err
}

func parseRecord(b []byte) (r record, err error) {
	end := len(b) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return r, errRecord
	}
	var format uint8
	var signer, url cryptobyte.String
	s := cryptobyte.String(b[:end])
	if !s.ReadUint8(&format) || format != recordFormat || !s.CopyBytes(r.digest[:]) ||
		!s.ReadUint24LengthPrefixed(&signer) || !s.ReadUint16LengthPrefixed(&url) {
		return r, errRecord
	}
	r.signer = slices.Clone(signer)
	r.url = string(url)

	for !s.Empty() {
		var d delistedSerial
		if !s.CopyBytes(d.serial[:]) || !s.ReadUint32(&d.day) {
			return r, errRecord
		}
		r.delisted = append(r.delisted, d)
	}
	if !slices.IsSortedFunc(r.delisted, bySerial) {
		return r, errRecord
	}
	return r, nil
}
