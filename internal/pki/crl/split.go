package crl

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
)

// Split calls use with the DER of each list in r, as a stream that is good until use returns.
//
// The input is DER or PKCS#7, one object or several joined; or those as text, in any form that
// package certfile reads. That package holds a file in memory, which a list may be too large for.
//
// Split fails if there is no list, or if anything that looks like one is damaged. What is inside a
// list is for [Read] to check. An error from r or from use is passed on as it is.
func Split(r io.Reader, use func(der io.Reader) error) error {
	in := bufio.NewReader(&inputLimit{r: r, left: MaxInput})
	start, err := in.Peek(6)
	if err != nil && !isEOF(err) {
		return err
	}
	if len(start) < 6 {
		return malformed("the input is empty or too short")
	}

	s := &splitter{use: use}
	// Text may start with "0" too, but goes on with neither a long-form length nor a control character.
	if start[0] == tagSequence && (start[1]&0xf0 == 0x80 || start[2] == tagSequence && start[5] < '\t' || start[2] == tagOID) {
		err = s.binary(in)
	} else {
		err = s.text(in)
	}
	if err == nil && s.lists == 0 {
		return malformed("the input holds no CRL, in DER, PEM or PKCS#7")
	}
	return err
}

// An inputLimit bounds a reader, and repeats its first error.
type inputLimit struct {
	r    io.Reader
	left int64
	err  error
}

func (l *inputLimit) Read(p []byte) (int, error) {
	if l.err != nil {
		return 0, l.err
	}
	n, err := l.r.Read(p)
	l.left -= int64(n)
	l.err = err
	if l.left < 0 {
		l.err = fmt.Errorf("%w: the limit is %d MiB of input", ErrTooLarge, MaxInput>>20)
	}
	return n, l.err
}

// A splitter hands on the lists of one input.
type splitter struct {
	use   func(der io.Reader) error
	lists int
}

// binary reads objects to the end, allowing the newline that some tools append to each.
func (s *splitter) binary(in *bufio.Reader) error {
	for {
		c, err := in.ReadByte()
		switch {
		case isEOF(err):
			return nil
		case err != nil:
			return err
		case c == 0 || c == ' ' || '\t' <= c && c <= '\r':
			continue
		case c != tagSequence:
			return malformed("data follows the list")
		}
		_ = in.UnreadByte() // it has just been read
		if err := s.object(in); err != nil {
			return err
		}
	}
}

// object reads one PKCS#7 bundle or one list.
func (s *splitter) object(r io.Reader) error {
	in := &berReader{r: r}
	outer, err := in.next()
	if err != nil {
		return err
	}
	if err := checkSize(outer); err != nil {
		return err
	}
	var first [1]byte
	if _, err := io.ReadFull(in, first[:]); err != nil {
		return err
	}

	in = &berReader{r: io.MultiReader(bytes.NewReader(first[:]), r)}
	if first[0] == tagOID {
		return s.pkcs7(in, outer, []byte{tagContext0, tagSequence, tagContext1})
	}
	return s.list(in, outer)
}

// pkcs7 follows path down from e, to the lists of a SignedData (RFC 5652, section 5.1).
func (s *splitter) pkcs7(in *berReader, e element, path []byte) error {
	return in.children(e, func(child element) error {
		switch {
		case len(path) == 0 && child.tag == tagSequence:
			return s.list(in, child)
		case len(path) > 0 && child.tag == path[0]:
			return s.pkcs7(in, child, path[1:])
		}
		return in.skip(child, 0)
	})
}

// list hands on e, whose content comes next.
func (s *splitter) list(in *berReader, e element) error {
	if err := checkSize(e); err != nil {
		return err
	}
	s.lists++
	switch {
	case e.indefinite:
		return malformed("a length is not DER")
	case s.lists > MaxLists:
		return fmt.Errorf("%w: the limit is %d lists in one input", ErrTooLarge, MaxLists)
	}

	content := io.LimitReader(in, e.length)
	if err := s.use(io.MultiReader(bytes.NewReader(e.header), content)); err != nil {
		return err
	}
	_, err := io.Copy(io.Discard, content)
	return err
}

func checkSize(e element) error {
	if size := int64(len(e.header)) + e.length; size > MaxSize {
		return fmt.Errorf("%w: it has %d bytes and the limit is %d MiB", ErrTooLarge, size, MaxSize>>20)
	}
	return nil
}
