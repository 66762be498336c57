package searchtree

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"
)

// A saved page is a count in one byte, then that many tips, with the uint16 bit of a fork between
// each two. A leaf is its key after a uint16 length, then its value. A link is a length of zero,
// then the page's uint64 number and its hash.

func (p *page) encode() []byte {
	size := 1
	for i := range p.tips {
		size += 2 + 2 + max(len(p.tips[i].key)+valueSize, 8+len(Hash{}))
	}

	b := append(make([]byte, 0, size), byte(len(p.tips)))
	for i := range p.tips {
		t := &p.tips[i]
		if i > 0 {
			b = binary.BigEndian.AppendUint16(b, p.forks[i-1].bit)
		}
		b = binary.BigEndian.AppendUint16(b, uint16(len(t.key)))
		if t.link == nil {
			b = append(b, t.key...)
			b = t.value.appendTo(b)
		} else {
			b = binary.BigEndian.AppendUint64(b, t.link.number)
			b = append(b, t.hash[:]...)
		}
	}
	return b
}

// decodePage reads a saved page. Its keys stay in b.
func decodePage(b []byte) (*page, bool) {
	in := cryptobyte.String(b)
	var count uint8
	if !in.ReadUint8(&count) || count == 0 {
		return nil, false
	}

	p := &page{tips: make([]tip, count), forks: make([]fork, count-1)}
	for i := range p.tips {
		if i > 0 {
			p.forks[i-1].stale = true
			if !in.ReadUint16(&p.forks[i-1].bit) {
				return nil, false
			}
		}
		if !p.tips[i].read(&in) {
			return nil, false
		}
	}
	return p, in.Empty()
}

func (t *tip) read(in *cryptobyte.String) bool {
	var key cryptobyte.String
	if !in.ReadUint16LengthPrefixed(&key) {
		return false
	}
	if key.Empty() {
		t.link = new(link)
		return in.ReadUint64(&t.link.number) && in.CopyBytes(t.hash[:])
	}

	if !t.value.read(in) {
		return false
	}
	t.key = key
	t.hash = leafHash(key, t.value)
	return true
}
