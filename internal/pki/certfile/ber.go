package certfile

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

const (
	tagInteger     = 0x02
	tagBitString   = 0x03
	tagOctetString = 0x04
	tagOID         = 0x06
	tagSequence    = 0x30
	tagContext0    = 0xa0

	constructed = 0x20
	maxDepth    = 24
	maxChildren = maxItems + 1
)

// An element is one ASN.1 value. This package splits them itself, because Java, Windows and NSS write
// PKCS#7 and PKCS#12 with the indefinite lengths of BER, which encoding/asn1 and cryptobyte refuse.
type element struct {
	tag       byte
	body, raw []byte
}

// split takes the first element off data.
func split(data []byte) (e element, rest []byte, ok bool) {
	return splitAt(data, 0)
}

func splitAt(data []byte, depth int) (e element, rest []byte, ok bool) {
	if len(data) < 2 || data[0]&0x1f == 0x1f || depth > maxDepth {
		return element{}, nil, false
	}
	start := 2
	size := uint64(data[1])
	if size == 0x80 {
		return splitIndefinite(data, depth)
	}
	if size > 0x80 {
		start += int(size - 0x80)
		if size > 0x84 || start > len(data) {
			return element{}, nil, false
		}
		size = 0
		for _, b := range data[2:start] {
			size = size<<8 | uint64(b)
		}
	}
	if size > uint64(len(data)-start) {
		return element{}, nil, false
	}
	end := start + int(size)
	return element{tag: data[0], body: data[start:end], raw: data[:end]}, data[end:], true
}

func splitIndefinite(data []byte, depth int) (e element, rest []byte, ok bool) {
	rest = data[2:]
	ok = data[0]&constructed != 0
	for ok {
		if len(rest) >= 2 && rest[0] == 0 && rest[1] == 0 {
			end := len(data) - len(rest)
			return element{tag: data[0], body: data[2:end], raw: data[:end+2]}, rest[2:], true
		}
		_, rest, ok = splitAt(rest, depth+1)
	}
	return element{}, nil, false
}

// children returns the elements that make up e's body, or nil if it is not made of elements.
func (e element) children() []element {
	var all []element
	for rest := e.body; len(rest) > 0; {
		child, after, ok := split(rest)
		if !ok || len(all) == maxChildren {
			return nil
		}
		all = append(all, child)
		rest = after
	}
	return all
}

// sequence returns the elements of the one SEQUENCE that data must be.
func sequence(data []byte) (elements []element, ok bool) {
	e, rest, ok := split(data)
	if !ok || len(rest) > 0 || e.tag != tagSequence {
		return nil, false
	}
	elements = e.children()
	return elements, elements != nil || len(e.body) == 0
}

// octets returns the contents of an OCTET STRING, which BER allows to be cut into pieces.
// It returns nil if the pieces are malformed.
func (e element) octets() []byte {
	return e.octetsAt(0)
}

func (e element) octetsAt(depth int) []byte {
	if e.tag&constructed == 0 {
		return e.body
	}
	var joined []byte
	for rest := e.body; len(rest) > 0; {
		piece, after, ok := split(rest)
		if !ok || depth > maxDepth {
			return nil
		}
		joined = append(joined, piece.octetsAt(depth+1)...)
		rest = after
	}
	return joined
}

// definite encodes e again with the shortest definite lengths, which encoding/asn1 insists on.
func (e element) definite() []byte {
	var b cryptobyte.Builder
	e.addDefinite(&b, 0)
	der, _ := b.Bytes() // an element that cannot be encoded gives nil, which no parser accepts
	return der
}

func (e element) addDefinite(b *cryptobyte.Builder, depth int) {
	if e.tag == tagOctetString|constructed {
		b.AddASN1OctetString(e.octets())
		return
	}
	b.AddASN1(asn1.Tag(e.tag), func(b *cryptobyte.Builder) {
		if e.tag&constructed == 0 || depth > maxDepth {
			b.AddBytes(e.body)
			return
		}
		for _, child := range e.children() {
			child.addDefinite(b, depth+1)
		}
	})
}

// startsWith reports whether the first elements have the given tags.
func startsWith(elements []element, tags ...byte) bool {
	if len(elements) < len(tags) {
		return false
	}
	for i, tag := range tags {
		if elements[i].tag != tag {
			return false
		}
	}
	return true
}
