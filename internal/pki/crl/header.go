package crl

import (
	"bufio"
	"errors"
	"io"
)

// A header is the tag and length of a DER element.
type header struct {
	tag    byte
	size   int // of the header itself
	length int64
}

func (h header) total() int64 { return int64(h.size) + h.length }

func peekHeader(in *bufio.Reader) (header, error) {
	b, err := in.Peek(2)
	if err != nil {
		return header{}, cutShort(err)
	}
	if b[1] < 0x80 {
		return header{tag: b[0], size: 2, length: int64(b[1])}, nil
	}
	h := header{tag: b[0], size: 2 + int(b[1]&0x7f)}
	if h.size == 2 || h.size > 9 {
		return header{}, malformed("a length is not DER")
	}
	b, err = in.Peek(h.size)
	if err != nil {
		return header{}, cutShort(err)
	}
	for _, c := range b[2:] {
		h.length = h.length<<8 | int64(c)
	}
	if b[2] == 0 || h.length < 0x80 {
		return header{}, malformed("a length is not DER")
	}
	return h, nil
}

// isEOF tells the true end of the input from a failure that wraps io.EOF, such as a dropped connection.
func isEOF(err error) bool {
	return errors.Is(err, io.EOF) && errors.Unwrap(err) == nil
}

func cutShort(err error) error {
	if isEOF(err) {
		return malformed("it is cut short")
	}
	return err
}
