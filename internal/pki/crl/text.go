package crl

import (
	"bufio"
	"bytes"
	"io"
	"strings"
)

// PEM is ASCII, and so it is read here byte by byte in any encoding. UTF-16 and UTF-32 are ASCII
// among NULs. Byte order marks, odd spaces and a word processor's dashes are made of bytes that are
// neither letters nor digits. A list is signed, so this leniency cannot change what it says.

// text reads the PEM blocks of in, or else all of it as base64.
func (s *splitter) text(in *bufio.Reader) error {
	t := &textReader{in: in, lineStart: true}
	if t.atBase64() {
		return s.bare(t)
	}
	for {
		begins, label, err := t.nextBoundary()
		isList := strings.HasSuffix(label, "CRL")
		// Windows labels PKCS#7 as CERTIFICATE.
		mayBeBundle := strings.HasPrefix(label, "PKCS") || label == "CMS" || label == "CERTIFICATE"
		switch {
		case isEOF(err):
			return nil
		case err != nil:
			return err
		case !begins && isList:
			return malformed("a PEM block is damaged: it has no BEGIN line")
		case begins && (isList || mayBeBundle && t.atBundle()):
			if err := s.block(t, label); err != nil {
				return err
			}
		}
	}
}

// block reads the body of a PEM block, and its END line.
func (s *splitter) block(t *textReader, label string) error {
	if err := s.object(&base64Reader{text: t}); err != nil {
		return err
	}
	for want := "END"; want != ""; {
		c, err := t.nextVisible()
		switch {
		case err != nil:
			return cutShort(err)
		case c == want[0]:
			want = want[1:]
		case c != '-' && c != '=':
			return errDamagedBlock()
		}
	}
	closing, _, err := t.label()
	if err != nil && !isEOF(err) {
		return err
	}
	if closing != label {
		return malformed("the PEM block is damaged: its END line does not match")
	}
	return nil
}

// bare reads base64 that has no BEGIN and END lines.
func (s *splitter) bare(t *textReader) error {
	body := &base64Reader{text: t}
	for {
		if err := s.object(body); err != nil {
			return err
		}
		c, err := t.nextVisible()
		for c == '=' {
			body = &base64Reader{text: t}
			c, err = t.nextVisible()
		}
		if isEOF(err) {
			return nil
		}
		if err != nil {
			return err
		}
		t.pending = c
	}
}

func errDamagedBlock() error { return malformed("the PEM block is damaged") }

// peekBase64 decodes the next n bytes without consuming them. It returns nil if they are not base64.
func (t *textReader) peekBase64(n int) []byte {
	start, _ := t.in.Peek(t.in.Size()) // inputLimit gives the error again when the text is read
	ahead := *t
	ahead.in = bufio.NewReader(bytes.NewReader(start))
	decoded := make([]byte, n)
	if _, err := io.ReadFull(&base64Reader{text: &ahead}, decoded); err != nil {
		return nil
	}
	return decoded
}

func (t *textReader) atBase64() bool {
	start := t.peekBase64(48)
	return start != nil && start[0] == tagSequence && start[1]&0xf0 == 0x80
}

func (t *textReader) atBundle() bool {
	const signedData = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02"
	return bytes.Contains(t.peekBase64(6+len(signedData)), []byte(signedData))
}

// A textReader reads text without its NULs and comment lines.
type textReader struct {
	in        *bufio.Reader
	lineStart bool // nothing visible has come on this line
	pending   byte // to be returned next, unless it is zero
}

func isVisible(c byte) bool { return ' ' < c && c <= '~' }

func (t *textReader) nextNonzero() (byte, error) {
	c := t.pending
	t.pending = 0
	var err error
	for c == 0 && err == nil {
		c, err = t.in.ReadByte()
	}
	return c, err
}

func (t *textReader) next() (byte, error) {
	c, err := t.nextNonzero()
	switch {
	case c == '#' && t.lineStart:
		for c != '\n' && c != '\r' && err == nil {
			c, err = t.nextNonzero()
		}
	case c == '\\': // in JSON and in environment files, a line end is a backslash and a letter
		c, err = t.nextNonzero()
		if c == 'n' || c == 'r' {
			c = '\n'
		}
	}
	t.lineStart = c == '\n' || c == '\r' || t.lineStart && !isVisible(c)
	return c, err
}

func (t *textReader) nextVisible() (byte, error) {
	for {
		c, err := t.next()
		if err != nil || isVisible(c) {
			return c, err
		}
	}
}

// nextBoundary reads past the next BEGIN or END line, and returns its label without spaces.
func (t *textReader) nextBoundary() (begins bool, label string, err error) {
	var last uint64 // the latest bytes
	for {
		c, err := t.next()
		if err != nil {
			return false, "", err
		}
		last = last<<8 | uint64(c)

		const begin, end = 'B'<<32 | 'E'<<24 | 'G'<<16 | 'I'<<8 | 'N', 'E'<<16 | 'N'<<8 | 'D'
		var before byte
		switch {
		case last&(1<<40-1) == begin:
			begins, before = true, byte(last>>40)
		case last&(1<<24-1) == end:
			begins, before = false, byte(last>>24)
		default:
			continue
		}
		// In UTF-16, one byte of a typographic dash is a space.
		dashBefore := isDash(before) || before == ' ' && (begins && isDash(byte(last>>48)) || !begins && isDash(byte(last>>32)))

		label, dashAfter, err := t.label()
		if isEOF(err) && begins && dashBefore {
			return false, "", cutShort(err)
		}
		if err != nil && !isEOF(err) {
			return false, "", err
		}
		// The word is prose if it has no dash on either side, or only ends another, as in "BACKEND CRL-1".
		endsWord := 'A' <= before && before <= 'Z' && label != "X509CRL"
		if dashBefore || dashAfter && (begins || !endsWord) {
			return begins, label, nil
		}
		last = 0
	}
}

// isDash reports whether c is a hyphen, or the telling byte of an en or em dash in some encoding.
func isDash(c byte) bool { return strings.IndexByte("-\x13\x14\x93\x94\x96\x97\xe2", c) >= 0 }

// label reads what follows BEGIN or END, with the hyphens after it.
func (t *textReader) label() (label string, dashAfter bool, err error) {
	const maxLabel = 40
	var letters []byte
	c, err := t.next()
	for ; err == nil && len(letters) < maxLabel; c, err = t.next() {
		isSpace := c == ' ' || c == 0xc2 || c == 0xa0
		if 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '#' || c == '.' {
			letters = append(letters, c)
		} else if !isSpace {
			break
		}
	}

	dashAfter = isDash(c)
	// Only five, since the next block may be joined to this line.
	for n := 1; c == '-' && n < 5 && err == nil; n++ {
		c, err = t.next()
	}
	if c != '-' && isVisible(c) {
		t.pending = c
	}
	return string(letters), dashAfter, err
}

// A base64Reader decodes no more text than it is asked for. The DER's own length thus tells where
// a block ends, even if the dashes before END are gone.
type base64Reader struct {
	text    *textReader
	started bool
	bits    uint
	count   int // of the bits that have yet to be returned
}

func (b *base64Reader) Read(p []byte) (int, error) {
	for n := range p {
		for b.count < 8 {
			c, err := b.text.nextVisible()
			if err != nil {
				return n, err
			}
			if c == '-' && !b.started {
				continue
			}
			digit, ok := base64Digit(c)
			if !ok {
				return n, errDamagedBlock()
			}
			b.started = true
			b.bits = b.bits<<6 | uint(digit)
			b.count += 6
		}
		b.count -= 8
		p[n] = byte(b.bits >> b.count)
	}
	return len(p), nil
}

func base64Digit(c byte) (digit int, ok bool) {
	digit = strings.IndexByte("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", c)
	return digit, digit >= 0
}
