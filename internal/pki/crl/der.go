package crl

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
)

// DER returns the DER of the one list in r, as a stream. The input is DER, or PEM in UTF-8, UTF-16 or UTF-32
// with any line ends, indentation and surrounding text.
//
// The stream ends with io.EOF only if the list was whole, within the limits and alone; what is inside it is
// for [Read] to check. An error from r is passed on as it is.
func DER(r io.Reader) io.Reader {
	return &derReader{in: bufio.NewReader(&inputLimit{r: r, left: MaxInput})}
}

type inputLimit struct {
	r    io.Reader
	left int64
}

func (l *inputLimit) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	l.left -= int64(n)
	if l.left < 0 {
		return 0, fmt.Errorf("%w: the limit is %d MiB of input", ErrTooLarge, MaxInput>>20)
	}
	return n, err
}

// derReader yields exactly one DER element.
type derReader struct {
	in      *bufio.Reader
	started bool
	left    int64
	err     error
}

func (d *derReader) Read(p []byte) (int, error) {
	if !d.started {
		d.started = true
		d.err = d.start()
	}
	if d.err == nil && d.left == 0 {
		d.err = d.finish()
	}
	if d.err != nil {
		return 0, d.err
	}
	n, err := d.in.Read(p[:min(int64(len(p)), d.left)])
	d.left -= int64(n)
	if d.left > 0 {
		err = cutShort(err)
	}
	d.err = err
	return n, err
}

func (d *derReader) start() error {
	b, err := d.in.Peek(6)
	if err != nil && !isEOF(err) {
		return err
	}
	if len(b) < 6 {
		return malformed("the input is empty or too short")
	}
	// Text may start with "0" too, but goes on with neither a long-form length nor a control character.
	if isDER := b[0] == tagSequence && (b[1]&0xf0 == 0x80 || b[2] == tagSequence && b[5] < '\t'); !isDER {
		found, err := skipToPEM(d.in)
		if err != nil {
			return err
		}
		if !found {
			return malformed("the input is not DER and has no X509 CRL block")
		}
		d.in = bufio.NewReader(&pemReader{in: d.in})
	}
	h, err := peekHeader(d.in)
	if err != nil {
		return err
	}
	d.left = h.total()
	if d.left > MaxSize {
		return fmt.Errorf("%w: it has %d bytes and the limit is %d MiB", ErrTooLarge, d.left, MaxSize>>20)
	}
	return nil
}

// finish reads to the end, allowing only the newline that some tools append.
func (d *derReader) finish() error {
	for {
		c, err := d.in.ReadByte()
		if err != nil {
			return err
		}
		if !isBlank(c) {
			return malformed("data follows the list; give one list at a time")
		}
	}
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

// isBlank counts NUL as white space: PEM is ASCII, and ASCII in UTF-16 or UTF-32 is ASCII among NULs.
func isBlank(c byte) bool { return c == 0 || c == ' ' || '\t' <= c && c <= '\r' }

// The markers are matched without their white space.
const (
	pemBegin = "-----BEGINX509CRL-----"
	pemEnd   = "-----ENDX509CRL-----"
)

// skipToPEM reads past the next opening marker, if there is one.
func skipToPEM(in *bufio.Reader) (bool, error) {
	seen := make([]byte, 0, 1024)
	for {
		c, err := in.ReadByte()
		if isEOF(err) {
			return false, nil
		}
		if err != nil {
			return false, err
		}
		if isBlank(c) {
			continue
		}
		if len(seen) == cap(seen) {
			seen = append(seen[:0], seen[len(seen)-len(pemBegin):]...)
		}
		seen = append(seen, c)
		if c == '-' && bytes.HasSuffix(seen, []byte(pemBegin)) {
			return true, nil
		}
	}
}

// pemReader decodes the body of a PEM block, which encoding/pem can do only all at once.
type pemReader struct {
	in      *bufio.Reader
	text    [4096]byte
	data    [3072]byte
	pending []byte
	padded  bool
	err     error
}

func (p *pemReader) Read(b []byte) (int, error) {
	for len(p.pending) == 0 {
		if p.err != nil {
			return 0, p.err
		}
		p.err = p.fill()
	}
	n := copy(b, p.pending)
	p.pending = p.pending[n:]
	return n, nil
}

func (p *pemReader) fill() error {
	text, last := p.text[:0], false
	for len(text) < len(p.text) && !last {
		c, err := p.in.ReadByte()
		if err != nil {
			return cutShort(err)
		}
		last = c == '-'
		if !last && !isBlank(c) {
			text = append(text, c)
		}
	}
	n, err := base64.StdEncoding.Decode(p.data[:], text)
	if err != nil || p.padded && n > 0 {
		return malformed("the PEM block is damaged")
	}
	p.pending = p.data[:n]
	p.padded = n < len(p.data)
	if last {
		return p.finish()
	}
	return nil
}

// finish reads the closing marker, whose first dash is gone, and makes sure that no second list is passed over.
func (p *pemReader) finish() error {
	for want := pemEnd[1:]; want != ""; {
		switch c, err := p.in.ReadByte(); {
		case err != nil:
			return cutShort(err)
		case c == want[0]:
			want = want[1:]
		case !isBlank(c):
			return malformed("the PEM block is damaged")
		}
	}
	switch found, err := skipToPEM(p.in); {
	case err != nil:
		return err
	case found:
		return malformed("there is a second X509 CRL block; give one list at a time")
	}
	return io.EOF
}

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
