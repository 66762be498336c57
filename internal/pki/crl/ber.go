package crl

import "io"

const (
	tagOID      = 0x06
	tagContext0 = 0xa0
	tagContext1 = 0xa1

	maxDepth = 24
)

// A berReader walks ASN.1 as a stream, and reads nothing ahead. It takes the indefinite lengths
// with which Java and Windows write PKCS#7.
type berReader struct {
	r   io.Reader
	pos int64
	err error
}

// An element is a value whose header has been read.
type element struct {
	tag        byte
	header     []byte
	length     int64
	indefinite bool
}

// Read is only asked for bytes that a header has promised, so the end of the input is an error.
func (b *berReader) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	n, err := b.r.Read(p)
	b.pos += int64(n)
	b.err = cutShort(err)
	if n > 0 {
		return n, nil
	}
	return 0, b.err
}

func (b *berReader) next() (element, error) {
	header := make([]byte, 2)
	if _, err := io.ReadFull(b, header); err != nil {
		return element{}, err
	}
	e := element{tag: header[0], header: header, indefinite: header[1] == 0x80}
	if header[1] < 0x80 {
		e.length = int64(header[1])
		return e, nil
	}

	length := make([]byte, header[1]&0x7f)
	if len(length) > 7 {
		return element{}, malformed("a length is not DER")
	}
	if _, err := io.ReadFull(b, length); err != nil {
		return element{}, err
	}
	e.header = append(e.header, length...)
	for _, c := range length {
		e.length = e.length<<8 | int64(c)
	}
	return e, nil
}

// children calls read for each element in e. It must consume that element's content.
func (b *berReader) children(e element, read func(child element) error) error {
	end := b.pos + e.length
	for e.indefinite || b.pos < end {
		child, err := b.next()
		if err != nil {
			return err
		}
		if e.indefinite && child.tag == 0 {
			return nil
		}
		if err := read(child); err != nil {
			return err
		}
	}
	if b.pos > end {
		return malformed("a length in the PKCS#7 bundle is wrong")
	}
	return nil
}

// skip consumes the content of e.
func (b *berReader) skip(e element, depth int) error {
	if !e.indefinite {
		_, err := io.CopyN(io.Discard, b, e.length)
		return err
	}
	if depth == maxDepth {
		return malformed("the PKCS#7 bundle is nested too deeply")
	}
	return b.children(e, func(child element) error { return b.skip(child, depth+1) })
}
